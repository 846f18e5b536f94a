import re

import numpy as np
import pytest

import geoinv
from geoinv.analysis.assessment import verdict

MARKUP = r"<script>alert(1)</script> $\broken{$"


@pytest.mark.draws
@pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
@pytest.mark.parametrize("grid", [geoinv.Grid(12, 10, 3), geoinv.Grid(12, 1, 10)])
@pytest.mark.parametrize("facies", [3, None])
def test_report_is_one_file_and_keeps_text_as_text(tmp_path, grid, facies):
    image = np.random.default_rng(0).random((12, 32, 32))
    prior = geoinv.DirectSampling(
        np.floor(image * facies) if facies else image, grid, proportions="free"
    )
    places = geoinv.Observations([0.4, 0.5], 0.1, name=MARKUP, x=1, y=0.5, z=2, time=[1, 2])
    problem = geoinv.Problem(prior, lambda f: f[:, 0, 0, :2], places, {"doubled": lambda f: 2 * f})
    geoinv.invert(problem, geoinv.ESMDA(6, 1), output=tmp_path, settings={"well": MARKUP})
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert ("Every layer" in page) == (grid.ny > 1)


@pytest.mark.parametrize(
    ("changes", "grades"),
    [
        ({}, ["good", "good"]),
        ({"misfit": 8}, ["fair", "good"]),
        ({"misfit": 8, "coverage": 0.3}, ["poor", "good"]),
        ({"misfit": 90}, ["poor", "good"]),
        ({"spread_kept": 0.1}, ["good", "poor"]),
        ({"rhat": 3}, ["good", "fair"]),
        ({"effective_members": 2}, ["good", "poor"]),
        ({"spread_kept": 1.18, "spread_kept_error": 0.2}, ["good", "fair"]),
        ({"spread_kept": 1.08, "spread_kept_error": 0.01}, ["good", "fair"]),
        ({"spread_kept": 1.08, "spread_kept_error": 0.05}, ["good", "good"]),
        ({"effective_members": 32, "distinct_members": 5, "families": 5}, ["good", "fair"]),
        ({"effective_members": 32, "distinct_members": 5}, ["good", "good"]),
        ({"effective_members": 32, "distinct_members": 12, "families": 12}, ["good", "good"]),
    ],
)
def test_verdict(changes, grades):
    scores = {"misfit": 1.1, "prior_misfit": 100, "coverage": 0.9, "spread_kept": 0.7}
    assert [grade for grade, _ in verdict(scores | {"effective_members": 99} | changes)] == grades
