"""What Windows would be asked to start. The lines follow the rules that `cmd /?` states."""

import platform
import subprocess

import numpy as np
import pytest

from geoinv import Executor, External, Grid, InputError, Observations


def model(folder, command):
    return External(
        Grid(1, 1), None, Observations([0], 1, name=["a"]), folder=folder, command=command,
        arrays={"field.txt": "field"}, predictions="out.txt", executor=Executor(retries=0),
    )  # fmt: skip


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["cmd", "/c", '"a b.exe" "c d" > nul'], '/cmd /c ""a b.exe" "c d" > nul"'),
        (["go.bat", "R&D", "-n"], r'cmd.exe /d /e:on /v:off /s /c ".\go.bat "R&D" -n"'),
        (["go.bat", 'a "b"', ""], r'/c ".\go.bat "a ""b""" """'),
    ],
)
def test_cmd_gets_its_own_quoting(monkeypatch, tmp_path, command, expected):
    for name in ("cmd", "go.bat"):
        (tmp_path / name).touch(0o755)
    started = []

    def record(line, **_):
        started.append(line)
        raise OSError

    monkeypatch.setattr(platform, "system", lambda: "Windows")
    monkeypatch.delenv("COMSPEC", raising=False)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    forward = model(tmp_path, command)
    monkeypatch.setattr(subprocess, "Popen", record)
    forward(np.zeros((1, 1, 1, 1)))
    assert started[0].endswith(expected)


def test_a_batch_file_is_refused_elsewhere(monkeypatch, tmp_path):
    monkeypatch.setattr(platform, "system", lambda: "Linux")
    with pytest.raises(InputError, match="runs only on Windows"):
        model(tmp_path, ["go.bat"])
