"""The frame of every HTML page: style, scripts and chart data, all inline."""

import importlib.util
import math
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ...profiles.profile import FloatArray

_HERE = Path(__file__).parent


@cache
def _environment() -> jinja2.Environment:
    """Jinja's environment. It is made once, so that a program with many runs compiles each template once."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_HERE), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment


def render_page(template: str, **variables: Any) -> str:
    """Fills a template that extends `page.html`. Everything that it is given is escaped."""
    # Importing plotly takes longer than making the report, and only its script is needed.
    plotly = importlib.util.find_spec("plotly")
    assert plotly and plotly.origin
    script = Path(plotly.origin).with_name("package_data").joinpath("plotly.min.js").read_text(encoding="utf-8")
    return _environment().get_template(template).render(plotly=script, **variables)


def listed(values: FloatArray, digits: int) -> list[float | None]:
    """An array as JSON can hold it: rounded, and with None for NaN."""
    return [None if math.isnan(value) else value for value in np.round(values.astype(float), digits).tolist()]
