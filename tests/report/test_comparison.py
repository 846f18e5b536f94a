import html
from dataclasses import replace

import numpy as np
import pytest
from support import chain_problem

import geoinv
from geoinv.report import html as pages

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
DRAW = pages._embedded


def test_runs_are_told_apart_by_their_settings_as_plain_text(tmp_path, monkeypatch):
    problem = replace(chain_problem()[0], truth=np.array([[1, 1, 1, 1, 0, 0, 0, 0]]))
    names, folders = ["<b>$\\x$", "_plain"], [tmp_path / "a #1", tmp_path / "b"]
    for name, folder in zip(names, folders, strict=True):
        settings = {"training_image": f"images/{name}", "output": str(folder), "seed": 0}
        geoinv.invert(
            problem, geoinv.PoPEx(runs=400), output=folder, snapshots=4, settings=settings
        )
    monkeypatch.setattr(pages, "_embedded", DRAW)
    summary = geoinv.compare(folders, output=tmp_path / "both")
    assert [run["variant"] for run in summary["runs"]] == names
    page = (tmp_path / "both" / "report.html").read_text()
    assert html.escape(names[0]) in page and "<b>" not in page
    assert page.count("data:image/png") == 2
    assert 'href="./../a%20%231/report.html"' in page
