import gc
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # tests run in parallel, and so do the commands that they start

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Searching the libraries for garbage, and faulting freed memory in again, would take a good part of the run."""
    from cadtorch._cli.run.launch import keep_freed_memory

    keep_freed_memory()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys, request):
    """Runs a command in this process, in an empty folder. Only tests marked `plots` draw the slow plots."""
    from helpers import Commands

    if not request.node.get_closest_marker("plots"):
        monkeypatch.setattr("cadtorch._tools.report.plots.draw_each", lambda drawings, use, say: None)
    monkeypatch.chdir(tmp_path)
    return Commands(tmp_path, monkeypatch, capsys)


@pytest.fixture
def unbuilt():
    """The C kernels are looked for anew, in the test and after it."""
    from cadtorch._engine import native

    native._library.cache_clear()
    yield
    native._library.cache_clear()
