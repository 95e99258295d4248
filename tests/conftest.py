import gc
import os

import pytest
from hypothesis import settings

# As the command sets them for itself. The first only counts before numpy is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(100_000)
settings.register_profile("quick", derandomize=True, max_examples=150, deadline=None, database=None)
settings.load_profile("quick")
pytest.register_assert_rewrite("children", "command_line", "rig", "traffic")
pytest_plugins = ["left_out", "plans", "timing", "pytester"]

# Each test runs in a folder of its own, where a relative path would lead nowhere.
if folder := os.environ.get("VOIPBENCH_TEST_DATA"):
    os.environ["VOIPBENCH_TEST_DATA"] = os.path.abspath(folder)


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """The workers of one pass share it, so that each need not compile NetEq's adapter."""
    own = tmp_path_factory.getbasetemp()
    cache = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache"
    cache.mkdir(exist_ok=True)
    os.environ["VOIPBENCH_CACHE"] = str(cache)


@pytest.fixture(autouse=True)
def outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
