"""The JSON Schemas take all that users really write, and refuse slips."""

import itertools
import json
import re
import textwrap
import tomllib
from functools import cache
from pathlib import Path

import pytest
from command_line import refusal, voipbench, voipbench_json
from jsonschema import Draft7Validator

from voipbench.harness import open_run
from voipbench.harness.config.bench_file import read_bench_file
from voipbench.harness.config.specs import read_toml
from voipbench.scenarios.plan import BUILT_IN_PLANS, Plan

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests/fixtures"
JITTER = '[[test]]\nid = "mine"\nprocedure = "jitter"\n'
SHORTHANDS = """
[defaults]
sentences = 2

[bases.noise]
procedure = "idle-noise"
parameters = { direction = "send" }

[variants.nb]
band = "narrowband"

[variants.wb]
like = "nb"
band = "wideband"

[[test]]
id = "noise-{variant}"
like = "noise"
in.wb = { high_hz = 7000 }
limit = [{ value = "noise_dbm0", max = -64, variants = ["nb"] }]

[matrix]
sweep = { device.depth_ms = [40, 60], "profile.sigma_ms" = "10:30:10", rate = [8, 16] }
"""


@cache
def validator(kind):
    return Draft7Validator(json.loads((ROOT / f"docs/schemas/{kind}.json").read_text()))


@pytest.mark.parametrize("kind", ["result", "plan", "bench"])
def test_the_committed_schema_is_current(kind):
    remedy = f"Run: voipbench schema {kind} > docs/schemas/{kind}.json"
    assert voipbench_json("schema", kind) == validator(kind).schema, remedy
    Draft7Validator.check_schema(validator(kind).schema)


def test_the_command_needs_no_flag_and_names_its_schemas():
    assert json.loads(voipbench("schema", "bench").stdout)["title"] == "voipbench bench file"
    assert 'Did you mean "plan"?' in refusal("schema", "plans")


def test_a_key_is_described_by_the_docstring_of_its_attribute():
    assert "should" in validator("plan").schema["definitions"]["Limit"]["properties"]["advice"]["description"]
    assert "handover" in validator("bench").schema["properties"]["pause_s"]["description"]
    assert "calls" in validator("result").schema["properties"]["error"]["description"]


@pytest.mark.parametrize("path", [*BUILT_IN_PLANS, FIXTURES / "release-2/plan.toml"], ids=lambda path: path.stem)
def test_a_real_plan_is_valid(path):
    validator("plan").validate(tomllib.loads(path.read_text(encoding="utf-8")))


def test_the_examples_in_the_manual_are_valid():
    kinds = []
    for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")):
        for block in re.findall(r"```toml\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
            document = tomllib.loads(textwrap.dedent(block))
            if document.keys() & {"test", "matrix"}:
                validator("plan").validate(tomllib.loads(JITTER) | document)
                kinds.append("plan")
            elif "project" not in document:  # which is a plug-in's pyproject.toml
                validator("bench").validate(document)
                kinds.append("bench")
    assert kinds.count("plan") >= 2 and kinds.count("bench") >= 6


def test_files_that_name_their_schema_are_valid_and_load():
    Path("plan.toml").write_text(f"#:schema ./plan.schema.json\n{SHORTHANDS}")
    validator("plan").validate(tomllib.loads(Path("plan.toml").read_text()))
    assert [test.id for test in read_toml(Path("plan.toml"), Plan).test] == ["noise-nb", "noise-wb"]

    Path("ear.csv").write_text("100,0.5\n1000,-1\n")
    audio = '[audio]\ndevice_in = { channel = 1 }\ndrp_to_erp = "ear.csv"\nfree_field = [[100, 0.5], [1000, -1]]\n'
    Path("bench.toml").write_text(f"#:schema ./bench.schema.json\n{audio}")
    for path in (Path("bench.toml"), FIXTURES / "release-2/bench.toml"):
        validator("bench").validate(tomllib.loads(path.read_text(encoding="utf-8")))
        assert read_bench_file(path).audio.drp_to_erp[0] == (100, 0.5)


@pytest.mark.parametrize(
    "text",
    [
        "",
        '[[test]]\nprocedure = "jitter"',
        JITTER.replace("jitter", "jiter"),
        JITTER + 'condition = ["wifi.dat"]',
        JITTER + 'sentences = "many"',
        JITTER + "calls = 0",
        JITTER + 'parameters = { direction = "send" }',
        JITTER + 'limit = [{ value = "delay", max = 1 }]',
        JITTER + 'limit = [{ value = "skew_ppm", max = 1 }]',
        JITTER + 'limit = [{ value = "delay_ms", maximum = 1 }]',
        JITTER + '[defaults]\nlike = "mine"',
        SHORTHANDS.replace("direction", "directoin"),
        SHORTHANDS.replace('"send"', '"up"'),
        SHORTHANDS.replace("high_hz", "hi_hz"),
        SHORTHANDS.replace('band = "wideband"', 'band = "wide"'),
        SHORTHANDS.replace('["nb"]', '"nb"'),
        SHORTHANDS.replace("sentences", "sentence"),
        SHORTHANDS.replace("[40, 60]", "true"),
    ],
    ids=itertools.count(),
)
def test_a_slip_in_a_plan_is_found(text):
    assert not validator("plan").is_valid(tomllib.loads(text))


@pytest.mark.parametrize(
    "text",
    [
        'adress = "127.0.0.1"',
        'rtp_port = "40000"',
        "[sip]\nport = 70000",
        '[sip]\ncaller = "phone"',
        "[audio]\ndevice_in = { full_scale_dbv = 4 }",
        "[audio]\nfree_field = [[100, 1, 2]]",
        "[audio]\nfree_field = 3",
        '[actions.dial]\ncomand = "dial"',
        '[actions."two words"]\ncommand = "dial"',
    ],
)
def test_a_slip_in_a_bench_file_is_found(text):
    assert not validator("bench").is_valid(tomllib.loads(text))


def test_results_of_today_and_of_every_release_are_valid():
    for folder in (FIXTURES / "run-format-1", FIXTURES / "release-2/run"):
        validator("result").validate(json.loads((folder / "result.json").read_text()))
        validator("result").validate(open_run(folder).to_json())
    validator("result").validate(voipbench_json("run", "--codec", "pcmu", "--sentences", 2, "--calls", 1))


@pytest.mark.parametrize(
    ("right", "wrong"),
    [('"verdict": "pass"', '"verdict": "passed"'), ('"seed": 0', '"seed": "0"'), ('"objective"', '"objectve"')],
)
def test_a_slip_in_a_result_is_found(right, wrong):
    text = (FIXTURES / "release-2/run/result.json").read_text()
    assert right in text and not validator("result").is_valid(json.loads(text.replace(right, wrong)))
