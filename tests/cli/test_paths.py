"""Paths reach a command as they were typed, and trouble with one gets a single line."""

import pytest

from cadtorch._cli.run.launch import launch

PATHS = ["C:\\my runs\\", "D:\\runs\\\\", "\\\\server\\share\\", "it\\'s (new)\\", "a\\${b}", "${b}\\", "\\"]


def configs(monkeypatch, *arguments):
    seen = []
    monkeypatch.setattr("sys.argv", ["evaluate", *arguments])
    launch("evaluate", lambda job: seen.append(job.config))
    return seen


@pytest.mark.parametrize("path", PATHS)
def test_a_path_may_hold_and_end_in_backslashes(monkeypatch, path):
    (config,) = configs(monkeypatch, f"out={path}", f"plot=[{PATHS[0]}, {PATHS[2]}]")
    assert (config["out"], config["plot"]) == (path, [PATHS[0], PATHS[2]])


def test_a_multirun_varies_such_paths(cli, monkeypatch):
    assert [config["data"] for config in configs(monkeypatch, f"data={PATHS[0]},{PATHS[1]}", "-m")] == PATHS[:2]


def test_trouble_with_a_file_is_one_line(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("sys.argv", ["evaluate"])
    with pytest.raises(SystemExit, match="^Error: .*missing.txt"):
        launch("evaluate", lambda job: (tmp_path / "missing.txt").read_text())
    assert not capsys.readouterr().err
