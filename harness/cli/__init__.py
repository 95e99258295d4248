"""The command line. Commands import what they need when they run, so that `--help` is instant."""

import gc
import io
import os
import signal
import sys
import warnings
from typing import Annotated

import typer

from ..console import warn
from ..errors import RigError, is_bad_input
from . import analyze, end_to_end, export, lab, network, pcap, profile, regression, schema, terminal, tests
from .output import BAD_INPUT_STATUS, INVALID_STATUS

app = typer.Typer(
    help="Measures what a VoIP or VoLTE device does to speech on a bad network.",
    epilog="Exit status: 0 no limit failed, 1 a limit failed, 2 bad input, 3 the run is invalid or measured nothing.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(tests.run)
app.command("list")(tests.list_tests)
for command in (export.export, tests.report, tests.form, regression.compare, regression.search, pcap.pcap):
    app.command()(command)
for network_command in (network.relay, network.gateway, network.netem, network.cleanup):
    app.command()(network_command)
for lab_command in (lab.devices, lab.doctor, lab.selftest, lab.calibrate, lab.equipment, lab.agent):
    app.command()(lab_command)
app.command()(schema.schema)
analyze.app.add_typer(terminal.app)
analyze.app.add_typer(end_to_end.app)
app.add_typer(profile.app, name="profile")
app.add_typer(analyze.app, name="analyze")
app.add_typer(regression.history, name="history")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"voipbench {version('voipbench')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def main() -> None:
    """Runs the `voipbench` command. An error that the user can mend is shown as one line, with its exit status."""
    # Our matrices are small, and idle BLAS threads spin on the cores that keep time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # a call keeps all its packets, and each collection would walk through them
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: warn(f"Warning: {message}")
    # SIGTERM is handled as Ctrl-C is, so that both clean up.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        app(prog_name="voipbench")
    except Exception as error:
        if is_bad_input(error):
            warn(str(error))
            sys.exit(BAD_INPUT_STATUS)
        if isinstance(error, RigError):
            warn(str(error))
            sys.exit(INVALID_STATUS)
        if isinstance(error, OSError):
            warn(f"{error.filename}: {error.strerror}." if error.filename else f"{error}.")
            sys.exit(BAD_INPUT_STATUS)
        if isinstance(error, MemoryError):
            warn("There is not enough memory for this input.")
            sys.exit(BAD_INPUT_STATUS)
        sys.excepthook(type(error), error, error.__traceback__)
        sys.exit(INVALID_STATUS)  # Python's own status, 1, would say that a limit failed
    finally:
        gc.freeze()  # spares the last collections, which take a fifth of a second
