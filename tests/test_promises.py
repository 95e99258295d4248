"""What a release made public keeps working, and what it stored keeps opening."""

import contextlib
import importlib
import inspect
import json
import shutil
import typing
from dataclasses import fields, is_dataclass
from itertools import takewhile
from pathlib import Path

import pytest
import rig
import soundfile
import typer.main
from command_line import voipbench_json
from typer.testing import CliRunner

from voipbench.harness.cli import app
from voipbench.harness.config.bench_file import BenchFile, read_bench_file
from voipbench.harness.config.settings import Settings
from voipbench.harness.devices.sim import SimParameters
from voipbench.harness.lab.audio.calibration import read_calibration
from voipbench.scenarios.plan import Plan
from voipbench.scenarios.procedures import PROCEDURES
from voipbench.scenarios.quantities import QUANTITIES

FIXTURES = Path(__file__).with_name("fixtures")
PAIR = "speech.wav speech.wav"
CALL = "run/calls/04-both-sim-pcmu/001-css-1"
COMMANDS = [
    *("report run", "list", "compare run run", "form form.csv", "devices", "doctor"),
    *("history add run", "history list", "history trend delay_ms", "history prune"),
    *("profile list", "profile show wifi.dat", "profile import wifi.dat -o out.dat", f"pcap {CALL}/call.pcap"),
    *(f"analyze {name} {PAIR}" for name in ("delay", "skew", "quality", "response", "loudness")),
    *(f"analyze {name} speech.wav" for name in ("level", "noise", "distortion", "interruption")),
    *(f"analyze echo-loss {PAIR} --skip-s 0", f"analyze noise-reduction speech.wav {PAIR}", "search --trials 2"),
]
# The stored results overlooked lost frames of speech that had been concealed well.
CORRECTED = {("jitter", "p"): {"concealed_spans": 3}, ("wifi", "wifi"): {"concealed_spans": 23}}
# Their keys are the user's own names, or are listed apart.
OPEN_TABLES = {"values", "reasons", "quantities", "settings", "payload_types", "sound_cards", "parameters"}


def attributes(kind, module):
    """A class's own, and those that it has from a base of ours that is not public itself."""
    bases = takewhile(lambda base: base.__name__ not in module.__all__, kind.__mro__[1:])
    return [key for owner in (kind, *bases) if owner.__module__.startswith("voipbench") for key in vars(owner)]


def python_names():
    for package in ("analysis", "harness", "netem", "profiles", "rtp", "scenarios"):
        module = importlib.import_module(f"voipbench.{package}")
        for name in module.__all__:
            thing, parts = getattr(module, name), []
            if inspect.isclass(thing):
                parts = [f".{key}" for key in attributes(thing, module) if not key.startswith(("_", "model_"))]
                parts += [f".{field.name}" for field in fields(thing)] if is_dataclass(thing) else []
                parts += [f".{key}" for key in thing.__annotations__] if typing.is_typeddict(thing) else []
            if typing.get_origin(thing) or not callable(thing):  # a constant or the alias of a type has no parts
                yield f"python {package}.{name}"
                continue
            with contextlib.suppress(ValueError):  # an exception has no signature
                for place, given in enumerate(inspect.signature(thing).parameters.values(), 1):
                    parts.append(
                        f"({given.name})" if given.kind != given.POSITIONAL_OR_KEYWORD else f"({place}:{given.name})"
                    )
            yield from (f"python {package}.{name} {part}".strip() for part in ["", *parts])


def flags(command, name="voipbench"):
    yield from (f"flag {name} {flag}" for given in command.params for flag in given.opts if flag.startswith("-"))
    for word, below in getattr(command, "commands", {}).items():
        yield from flags(below, f"{name}/{word}")


def file_keys():
    models = [Plan, BenchFile, Settings, SimParameters]
    for model in models:
        schema = model.model_json_schema()
        for title, table in {model.__name__: schema, **schema.get("$defs", {})}.items():
            yield from (f"key {title} {key}" for key in table.get("properties", ()))
    for name, procedure in PROCEDURES.items():
        yield from (f"procedure {name} {key}".strip() for key in ["", *procedure.parameters.model_fields])
    yield from (f"value result.json {name}" for name in QUANTITIES)


def keys_of(document, path=""):
    for entry in document if isinstance(document, list) else [document]:
        for key, value in entry.items() if isinstance(entry, dict) else ():
            yield path + key
            yield from () if key in OPEN_TABLES else keys_of(value, f"{path}{key}.")


def as_json(command):
    done = CliRunner().invoke(app, [*command.split(), "--json"], catch_exceptions=False)
    return json.loads(done.stdout)


def json_keys():
    shutil.copytree(FIXTURES / "release-2", ".", dirs_exist_ok=True)
    soundfile.write("speech.wav", rig.speech(16000, 2), 16000)
    for command in COMMANDS:
        name = "/".join(command.split()[: 2 if command.startswith(("analyze", "history", "profile")) else 1])
        yield from (f"json {name} {key}" for key in keys_of(as_json(command)))


def test_the_public_names_flags_and_keys_are_those_listed():
    """A line of the list has a kind, an owner and its names. Add to it with care, and never take from it."""
    listed = set()
    for kind, owner, *names in map(str.split, (FIXTURES / "public.txt").read_text().splitlines()):
        listed |= {f"{kind} {owner} {name}".removesuffix(" .") for name in names}
    found = {*python_names(), *flags(typer.main.get_command(app)), *file_keys(), *json_keys()}
    assert sorted(listed - found) == [], "a released name is gone"
    assert sorted(found - listed) == [], "a name has become public"


@pytest.mark.parametrize("folder", ["run-format-1", "release-2/run"])
def test_a_stored_run_evaluates_to_what_it_did(folder):
    shutil.copytree(FIXTURES / folder, "run")
    assert_alike(json.loads(Path("run/result.json").read_text()), voipbench_json("report", "run"))


def assert_alike(before, now):
    for old, new in zip(before["results"], now["results"], strict=True):
        assert old.keys() <= new.keys() and old["verdict"] == new["verdict"]
        corrected = CORRECTED.get((old["test"], old["condition"]), {})
        assert not corrected or all(event["lost_frames"] for event in new["events"])
        for name, value in (old["values"] | corrected).items():
            assert new["values"][name] == pytest.approx(value, abs=0.01), name


def test_a_stored_plan_runs_as_it_did():
    now = voipbench_json("run", FIXTURES / "release-2/plan.toml")
    assert_alike(json.loads((FIXTURES / "release-2/run/result.json").read_text()), now)


def test_a_stored_bench_file_and_its_calibration_open():
    bench = read_bench_file(path := FIXTURES / "release-2/bench.toml")
    assert bench.audio.drp_to_erp == ((100, 0.5), (1000, -1.25), (8000, 3))
    assert (bench.setup["phone"], bench.sip.caller, bench.noise_dba) == ("Modèle X", "device", {"scenario-2": 61.5})
    assert [action.kind for action in bench.actions.values()] == ["command", "prompt", "topic"]
    assert read_calibration(path, bench.audio).latency_ms == 212.5


def test_a_stored_archive_opens_without_its_runs():
    shutil.copy(FIXTURES / "release-2/history.sqlite", "voipbench-history.sqlite")
    (point,) = voipbench_json("history", "trend", "delay_ms", "--condition", "wifi")
    assert (point["label"], point["value"]) == ("first", pytest.approx(60, abs=0.1))
