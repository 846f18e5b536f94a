"""What differs on Windows, and in newer Pythons."""

import ast
import io
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import geoinv
from geoinv.cli import process, sweep
from geoinv.cli.main import main
from geoinv.core.shell import quoted_argument, without_single_quotes


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_help_is_printed_in_an_encoding_without_greek(encoding, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(["invert", "--help"]) == 0
    printed = stream.buffer.getvalue().decode(encoding)
    assert f"inflation {'α' if encoding == 'cp437' else 'alpha'} over" in " ".join(printed.split())
    assert stream.errors == "strict"


def test_no_text_file_is_opened_in_the_systems_own_encoding():
    least_arguments = {"read_text": 1, "write_text": 2}  # With so many, one is the encoding.
    unstated = []
    for path in Path(geoinv.__file__).parent.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        if "_text(" not in source and "open(" not in source:
            continue
        for call in ast.walk(ast.parse(source)):
            if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Attribute)):
                continue
            first = [getattr(argument, "value", None) for argument in call.args[:1]]
            opens_text = call.func.attr == "open" and first in ([], ["r"], ["w"], ["a"], ["x"])
            opens_text &= not {"driver", "mode"} & {keyword.arg for keyword in call.keywords}
            is_text = opens_text or len(call.args) < least_arguments.get(call.func.attr, 0)
            if is_text and "encoding" not in [keyword.arg for keyword in call.keywords]:
                unstated.append(f"{path.name}:{call.lineno}")
    assert not unstated


@pytest.mark.parametrize("folder", [r"C:\my sites\north", "D:\\a b\\", r"C:\O'Brien & Co"])
def test_a_printed_argument_follows_the_rules_of_windows(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        printed = quoted_argument(f"case={folder}")
        assert quoted_argument(r"case=C:\sites") == r'"case=C:\sites"'
    assert printed == subprocess.list2cmdline([f"case={folder}"])


def test_single_quotes_that_cmd_passes_on_are_understood(capsys):
    words = ["'case=C:\\my", "own", "site'", "hold_out='t", "output='a", "b'", "'seed=range(5)'"]
    expected = ["case=C:\\my own site", "hold_out='t", "output='a b'", "seed=range(5)"]
    assert without_single_quotes(words) == expected
    assert main(["check", "'case=no", "site'"]) == 2
    assert "no site does not exist" in capsys.readouterr().err


def test_a_multirun_does_without_hydras_parser_of_arguments(monkeypatch, tmp_path):
    # Python 3.14 refuses to build that parser.
    monkeypatch.setattr("argparse.ArgumentParser", None)
    jobs = []
    monkeypatch.setattr(sweep, "_run_job", lambda config: jobs.append((config.folder, config.job)))
    sweep._launch_with_hydra(tmp_path, ["job=2,5"])
    assert jobs == [(str(tmp_path), 2), (str(tmp_path), 5)]


def test_dask_is_not_hidden_from_an_xarray_that_would_then_fail(monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda _: "2026.12.0")
    monkeypatch.setattr(process, "find_spec", lambda _: True)
    monkeypatch.setattr(process, "sys", SimpleNamespace(modules={}))
    process._hide_dask_from_xarray()
    assert "dask" not in process.sys.modules
