"""What is doubtful in the input reaches the report, and only that keeps it from being green."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from pumping import response

import geoinv
from geoinv.cli.main import main

CASE = """\
observations: heads.csv
experiment:
  grid: {nx: 8, ny: 6, dx: 10, dy: 10, dz: 10}
  continuous: {scale: log10}
  flow: {fixed_head: {west: 1, east: 0}}
  parameters: {transmissivity: {factor: 2}}
prior: {name: gaussian, mean: -4, covariance: {kind: exponential, sill: 0.1, length: 20}}
method: {name: esmda, members: 24, assimilations: 2}
"""
HEADS = "name,x,y,head,std,driller\nA,25,25,0.71,0.1,Ann\nB,55,35,0.29,0.1,Bob\n"
INIT = ["init", "site", "wells=w.csv", "tests=t.csv", "observations=d.csv"]


def write_case(case=CASE, heads=HEADS):
    Path("secret client").mkdir()
    Path("secret client/case.yaml").write_text(case)
    Path("secret client/heads.csv").write_text(heads)


def result():
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "secret" not in page and Path.cwd().name not in page
    return json.loads(Path("run/summary.json").read_bytes()), page


def test_a_notice_is_listed_and_the_report_is_green():
    write_case()
    assert main(["invert", "case=secret client", "output=run"]) == 0
    summary, page = result()
    assert "This result is sound" in page and "heads.csv: left out the column" in page
    assert not summary["warnings"] and "'driller'" in summary["notices"][0]


def test_a_doubt_survives_a_resume_and_reaches_python():
    write_case(heads=HEADS + "B,55,35,0.3,0.1,Bob\n")
    assert main(["invert", "case=secret client", "output=run", "max_forward_runs=1"]) == 0
    assert main(["resume", "run", "max_forward_runs=null"]) == 0
    summary, page = result()
    (doubt,) = summary["warnings"]
    assert "several readings" in doubt and "several readings" in page
    assert "with care" in page and "fair" in summary["grades"]
    with pytest.warns(geoinv.GeoinvWarning, match="several readings"):
        problem = geoinv.load_case("secret client").problem()
    assert geoinv.invert(problem, geoinv.ESMDA(24, 1)).summary["warnings"] == [doubt]


def test_a_calibration_lists_the_doubts_and_its_impossible_properties():
    write_case(CASE.replace("mean: -4", "mean: 2") + "doubts: ['Is the datum right?']\n")
    assert main(["calibrate", "case=secret client", "output=run", "method.runs=8"]) == 0
    summary, page = result()
    assert "Is the datum right?" in summary["warnings"][0] and "a conductivity of" in page
    assert summary["grades"][-1] == "poor"


def write_pumping_test(tests):
    """Theis's drawdowns at 10 l/s, which is 864 m³/d, for a storativity of 0.0003."""
    time = np.geomspace(60, 7200, 8)
    drawdown = 0.01 * response(20, time, 2e-3, 3e-4)
    pd.DataFrame({"well": "O", "time": time, "drawdown": drawdown, "by": "Ann"}).to_csv(
        "d.csv", index=False
    )
    Path("w.csv").write_text("well,x,y,remark\nP,0,0,new\nO,0,20,old\n")
    Path("t.csv").write_text(tests)


def test_init_refuses_a_storativity_above_one(capsys):
    write_pumping_test("pumped_well,rate\nP,864\n")
    assert main(INIT) == 2 and not Path("site").exists()
    assert "storativity above 1" in capsys.readouterr().err


def test_the_case_keeps_the_warnings_that_only_init_can_give():
    write_pumping_test("pumped_well,rate\nP,25\n")  # 2,500 times too much, as the storativity is.
    assert main(INIT) == 0
    case = yaml.safe_load(Path("site/case.yaml").read_text(encoding="utf-8"))
    assert any("storativity of 0.75" in doubt for doubt in case["doubts"])
    (notice,) = case["notices"]  # That on the observations is given whenever they are read.
    assert notice.startswith("w.csv: left out")
    with pytest.warns(geoinv.GeoinvWarning):
        problem = geoinv.load_case("site").problem()
    assert any("storativity of 0.75" in str(warning) for warning in problem.input_warnings)
