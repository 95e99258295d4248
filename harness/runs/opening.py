"""Opens a stored run from Python."""

import os
from pathlib import Path
from typing import cast

from pydantic import TypeAdapter, ValidationError

from ..config.specs import first_fault
from ..errors import InputError
from .folder import RunFolder
from .redaction import Redaction
from .result import RunResult, read_result
from .result_format import RunJson, result_from_json


def open_run(folder: str | os.PathLike[str]) -> RunResult:
    """Opens the run that is stored in a folder, with the results that its `result.json` holds.

    Nothing is evaluated, written or run, so the folder may come from anyone. The results have no `curves` or `plots`,
    which only the report keeps.

    Args:
        folder: The run folder: the `out` of `run`, or the `--out` of `voipbench run`.

    Returns:
        The run, as `run` returned it.

    Raises:
        InputError: The folder holds no run, or one that is damaged, not evaluated yet, or from a newer voipbench.

    Example:
        >>> from voipbench.harness import open_run, run
        >>> made = run(codec="pcmu", profile="reference", sentences=1, calls=1)
        >>> open_run(made.folder).to_json() == made.to_json()
        True
    """
    path = Path(folder)
    redaction = Redaction(RunFolder(path).read_manifest())  # an early release stored its secrets
    document = read_result(path)
    try:
        TypeAdapter(RunJson).validate_python(document)
    except ValidationError as error:
        raise _damaged(path, first_fault(error, show_values=False)) from None
    stored = cast(RunJson, redaction.hidden_in(document))
    run = RunResult(
        folder=path,
        results=[result_from_json(result, redaction.manifest.settings.seed) for result in stored["results"]],
        scorer=stored["scorer"],
        scorer_version=stored["scorer_version"],
        speech=stored["speech"],
        error=stored["error"],
        swept=redaction.manifest.swept,
    )
    verdicts = [result.verdict for result in run.results]
    if run.verdict != stored["verdict"] or verdicts != [result["verdict"] for result in stored["results"]]:
        raise _damaged(path, "a verdict does not follow from its checks.")
    return run


def _damaged(folder: Path, fault: str) -> InputError:
    return InputError(
        f"{folder / 'result.json'} is damaged, or from a newer voipbench: {fault} `voipbench report` writes it again."
    )
