"""A full disk and Windows' locks, both emulated."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

import cadtorch
from cadtorch._core import files

from helpers import SMALL


@pytest.fixture
def locked(monkeypatch):
    """The names of the files that another program has open."""
    names, replace = set(), Path.replace

    def unless_locked(source, target):
        if Path(target).name in names:
            raise PermissionError(errno.EACCES, "Access is denied", str(source))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", unless_locked)
    monkeypatch.setattr(files, "_LOCK_PAUSES_S", (0,))
    return names


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)),
        OSError("4096 requested and 17 written"),
        RuntimeError("PytorchStreamWriter failed writing file data/0: file write failed"),
        Exception("Error while serializing: I/O error: No space left on device (os error 28)"),
    ],
)
def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path, error):
    path = tmp_path / "last.ckpt"
    path.write_text("old")

    def write():
        with files.atomic(path) as temporary:
            temporary.write_text("half")
            raise error

    with pytest.raises(OSError, match=r"Cannot write .*last\.ckpt"):
        write()
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("last.ckpt", "old")]


def test_new_content_waits_beside_a_locked_file(tmp_path, locked, capsys):
    def after(text):
        files.write_text(tmp_path / "roc.pdf", text)
        return {each.name: each.read_text() for each in tmp_path.iterdir()}

    after("1")
    locked.add("roc.pdf")
    after("2")
    assert after("3") == {"roc.pdf": "1", "roc.while-locked.pdf": "3"}
    assert capsys.readouterr().err.count("Warning") == 1
    locked.add("roc.while-locked.pdf")
    assert after("4")["roc.while-locked-2.pdf"] == "4"
    locked.clear()
    assert after("5") == {"roc.pdf": "5"}


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(cadtorch.InputError, match="there is no folder") as caught:
        cadtorch.Stream(cadtorch.CADBayes()).save(tmp_path / "missing" / "stream.pt")
    assert isinstance(caught.value, FileNotFoundError)


def test_what_a_killed_writer_left_is_removed_and_a_live_writers_file_stays(tmp_path):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        pass
    for process in (ended.pid, os.getppid()):
        (tmp_path / f".a[1].{process}.partial.pt").write_text("half")
    files.write_text(tmp_path / "a[1].pt", "whole")
    assert {each.name for each in tmp_path.iterdir()} == {"a[1].pt", f".a[1].{os.getppid()}.partial.pt"}


def test_a_run_ends_well_while_results_csv_is_open(cli, locked):
    keys = [*SMALL, "sweep.key=scenario.snr_db", "sweep.values=[0,5]", "threshold=1", "detector.iterations=1"]
    cli.evaluate(*keys, "scenes=1", out="run")
    locked.add("results.csv")
    rows = cli.evaluate(*keys, "scenes=2", out="run")
    assert len(rows) == len((cli.out / "results.while-locked.csv").read_text().splitlines()) - 1 == 2
