"""A run folder may come from anyone, and nothing in it leads outside."""

import json
import os
import shutil
from pathlib import Path

import pytest
from command_line import refusal, voipbench, voipbench_json

QUICK = "run", "--sentences", 2, "--calls", 1, "--codec", "pcmu"
COMMANDS = [
    ("report", "out", "--anonymous"),
    ("run", "--resume", "--out", "out"),
    (*QUICK, "--profile", "reference", "--overwrite", "--out", "out"),
    ("compare", "out", "out"),
    ("history", "add", "out"),
]
CELL = "calls/01-jitter-sim-pcmu"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    voipbench(*QUICK, "--profile", "reference", "--out", folder := tmp_path_factory.mktemp("made"))
    return folder


@pytest.fixture(autouse=True)
def copies(made, outside_the_checkout):
    shutil.copytree(made, "out")
    shutil.copytree(made, "outside")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def vacated(name):
    path = next(Path("out").glob(name), Path("out", name))
    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    path.parent.mkdir(exist_ok=True)
    return path


def change_manifest(change):
    manifest = json.loads(Path("out/run.json").read_text())
    change(manifest)
    Path("out/run.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("earlier", "calls"),
        ("anonymous", "."),
        ("result.json", "result.json"),
        ("run.json", "run.json"),
        ("earlier/result-1.json", "not-there-yet"),
        ("signals", "signals"),
        (CELL, CELL),
        (f"{CELL}/001-*/packets.csv", "results.csv"),
        ("signals/.a.flac.1.partial", "junit.xml"),
    ],
)
def test_a_link_that_leads_out_is_refused(name, target):
    before = contents("outside")
    link = vacated(name)
    link.symlink_to(Path("outside", target).resolve())
    for command in COMMANDS:
        assert f"{link} is a link that leads out" in refusal(*command)
    assert contents("outside") == before


@pytest.mark.parametrize("name", ["run.json", "result.json", f"{CELL}/001-*/call.json"])
def test_a_pipe_is_refused_before_it_is_read(name):
    os.mkfifo(vacated(name))
    for command in COMMANDS:
        assert "is a pipe" in refusal(*command)


@pytest.mark.parametrize("name", ["calls", "earlier", "anonymous"])
def test_a_new_run_follows_no_link_that_was_prepared_for_it(name):
    Path("new").mkdir()
    Path("new", name).symlink_to("../elsewhere")
    assert "leads out" in refusal(*QUICK, "--out", "new")
    assert not Path("elsewhere").exists()


def test_nothing_is_written_through_a_hard_link_or_a_prepared_partial_name():
    for name in ("result.json", "report.html", "junit.xml", "results.csv", "results.xlsx"):
        Path("outside", name).write_text("mine")
        vacated(name).hardlink_to(Path("outside", name))
        Path("out", f".{name}.{os.getpid()}.partial").symlink_to(f"../outside/{name}")
    before = contents("outside")
    voipbench("report", "out")
    assert contents("outside") == before and json.loads(Path("out/result.json").read_text())["results"]


def test_a_folder_behind_a_link_and_the_users_own_links_are_fine():
    Path("latest").symlink_to("out")
    Path("out/notes").symlink_to("../outside")
    Path("out/junit.xml").rename("out/kept.xml")
    Path("out/junit.xml").symlink_to("kept.xml")
    assert voipbench_json("report", "latest")["verdict"] == "pass"
    voipbench("history", "add", "latest")
    assert [run["folder"] for run in voipbench_json("history", "list")] == ["out"]


@pytest.mark.parametrize("codec", ["evs:file=outside/run.json", " EVS:0,bw=wb, file=outside/run.json"])
def test_a_stored_codec_opens_no_file(codec):
    change_manifest(lambda manifest: manifest["cells"][0].update(codec=codec))
    assert "would read a file outside" in refusal("report", "out")
    call = next(Path("outside").glob(f"{CELL}/001-*/call.json"))
    call.write_text(json.dumps(json.loads(call.read_text()) | {"codec": codec}))
    assert "would read a file outside" in refusal("report", "outside")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("speech", "outside/signals"),
        ("noise", "outside/signals"),
        ("video", "outside"),
        ("profile", ["outside/results.csv"]),
        ("tests", ["outside/plan.toml"]),
        ("codec", ["evs:file=outside/run.json"]),
    ],
)
def test_resuming_reads_no_file_on_the_folders_word(name, value):
    def name_it(manifest):
        manifest["settings"][name] = value
        manifest["given"].append(name)

    change_manifest(name_it)
    assert "which you have not given" in refusal("run", "--resume", "--out", "out")


def test_the_files_that_the_user_gave_are_read_again_for_that_folder_alone():
    Path("net.dat").write_text("20")
    whole = voipbench_json(*QUICK, "--profile", "net.dat", "--out", "mine")
    assert voipbench_json("run", "--resume", "--out", "mine") == whole
    shutil.copytree("mine", "received")
    assert 'names "net.dat"' in refusal("run", "--resume", "--out", "received")
    assert voipbench_json(*QUICK, "--profile", "net.dat", "--resume", "--out", "received") == whole
