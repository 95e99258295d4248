"""`schema`: the JSON Schemas of our files."""

from typing import Annotated

from typer import Argument

from ..errors import InputError
from .output import Json, print_json


def schema(kind: Annotated[str, Argument(metavar="result|plan|bench")], as_json: Json = False) -> None:
    """Print the JSON Schema of result.json, of a plan or of a bench file, with which an editor completes it."""
    from ..config.specs import suggest
    from ..tools.schemas import SCHEMAS

    if kind not in SCHEMAS:
        raise InputError(f'There is no schema "{kind}". {suggest(kind, SCHEMAS)}')
    print_json(SCHEMAS[kind]())
