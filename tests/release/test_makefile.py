"""The Makefile in an empty folder, with shell scripts that stand in for Pythons of several versions."""

import os
import shutil
import subprocess
import sys

import pytest

from helpers import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("make") or os.name != "posix", reason="needs make and a shell")

PYTHON = """#!/bin/sh
case "$1 $2" in
"-m venv") mkdir -p .venv/bin && cp "$0" .venv/bin/python && touch .venv/pyvenv.cfg ;;
"-m pip") echo {minor} >> installs ;;
*) exec "{real}" -S -c "import sys; sys.version_info = (3, {minor}, 0); $2" ;;
esac
"""


@pytest.fixture
def make(tmp_path):
    """Runs `make install` where python3 is 3.10. Returns the exit code and the versions that pip has run under."""
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    for name, minor in {"python3": 10, "python3.11": 11, "python3.12": 12, "python3.14": 14}.items():
        (tmp_path / name).write_text(PYTHON.format(minor=minor, real=sys.executable))
        (tmp_path / name).chmod(0o755)
    (tmp_path / "installs").touch()

    def run(*arguments):
        environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
        done = subprocess.run(["make", "install", *arguments], cwd=tmp_path, env=environment, capture_output=True)
        return done.returncode, (tmp_path / "installs").read_text().split()

    return run


def test_an_unsupported_python_makes_no_venv_and_removes_none(make, tmp_path):
    assert make() == make("PYTHON=python3.14") == (2, [])
    assert not (tmp_path / ".venv").exists()
    assert make("PYTHON=python3.11") == (0, ["11"])
    assert make("PYTHON=python3.14") == (2, ["11"])
    assert make() == (0, ["11"])


def test_a_venv_of_the_wrong_python_is_replaced(make, tmp_path):
    subprocess.run([tmp_path / "python3", "-m", "venv"], cwd=tmp_path, check=True)
    assert make("PYTHON=python3.11") == make("PYTHON=python3.11") == (0, ["11"])
    assert make("PYTHON=python3.12") == make() == (0, ["11", "12"])
