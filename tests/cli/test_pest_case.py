"""From a PEST control file to an inversion and its export."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geoinv
from geoinv.cli.main import main
from geoinv.simulators.running.process import LOG, end_of_log

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")

MODEL = """read k q s t < in.txt
awk "BEGIN { OFMT = \\"%.15g\\"; print log($k) + $q, $t - $q, $s * $k, $t, $q }" > out.txt
"""
FIRST = """pcf
* control data
restart estimation
4 5 1 1 3
1 1 single point 1 0 0
10 -3 .3 .03 10
10 10 .001
.1
2 .01 3 3 .01 3
0 0 0
* parameter groups
g relative .01 0 switch 2 parabolic
* parameter data
K log factor 1.0D+01 1 1000 g 1 0 1
# a comment
Q:1 none relative 2 -1 5 g -1 0.5 1
S fixed factor 3 1 1 g 2 0 1
T tied factor 5 1 100 g 1 0 1
t k
* observation groups
heads
less_than_x
later
* observation data
007 1.5 4 heads
H:2,a 9.0 0.5 heads
=F 0 0 later
cap 12 1 less_than_x
other 0 0 later
* model command line
sh run.sh
* model input/output
.\\IN.tpl in.txt
out.ins out.txt
* prior information
pi1 1.0 * log(k)
& = 1 1 g
++forecasts(=f) ++par_sigma_range(6)
++ies_num_reals(6)
++parcov(prior.cov)
"""
SECOND = {
    "case.pst": """pcf version=2
* control data keyword
noptmax 2
forecasts =F
par_sigma_range 6
ies_num_reals 6
* parameter data external
par.csv
* observation data external
obs.txt sep w missing_value NA
* model command line
sh run.sh
* model input external
tpl.csv
* model output
out.ins out.txt
""",
    "par.csv": """PARNME,partrans,parchglim,parval1,parlbnd,parubnd,pargp,scale,offset,partied
k,log,factor,10,1,1000,g,1,0,
q:1,none,relative,2,-1,5,g,-1,0.5,
s,fixed,factor,3,1,1,g,2,0,
t,tied,factor,5,1,100,g,1,0,K
""",
    "obs.txt": """name value weight group standard_deviation
007 1.5 1 heads 0.25
h:2,a 9 0.5 heads NA
=f 0 0 later 1
cap 12 1 less_than_x NA
other 0 0 later NA
""",
    "tpl.csv": "pest_file,model_file\nin.tpl,in.txt\n",
}
SHARED = {
    "run.sh": MODEL,
    "in.tpl": "ptf ~\n" + " ".join(f"~{name:<20}~" for name in ("k", "Q:1", "s", "t")) + "\n",
    "out.ins": "pif ~\nl1 !007! !h:2,a! !=f! !cap! !other!\n",
    "out.txt": "stale",
}


def init(files, case="case"):
    home = Path(f"{case} source")
    home.mkdir()
    for name, text in (SHARED | files).items():
        (home / name).write_text(text)
    return main(["init", case, f"pst={home / 'case.pst'}"])


def test_both_versions_give_the_same_tables_and_name_what_is_left_out():
    assert init({"case.pst": FIRST}, "one") == init(SECOND, "two") == 0
    for name in ("parameters", "observations", "forecasts", "unweighted"):
        assert Path(f"one/{name}.csv").read_text() == Path(f"two/{name}.csv").read_text()
    problem = geoinv.load_case("one").problem()
    (block,) = problem.declared.forward.uncertain.values()
    assert (block.names, block.log.tolist()) == (("k", "q:1"), [True, False])
    np.testing.assert_allclose([block.centre, block.spread], [[10, 2], [0.5, 1]])
    data = problem.observations
    assert (data.name, data.std.tolist()) == (["007", "h:2,a"], [0.25, 2])
    assert problem.forecasts["forecast"].places.name == ["=f", "cap"]
    assert problem.forecasts["forecast"].threshold[1] == 12
    assert all(word in Path("one/case.yaml").read_text() for word in ("pi1", "cap", "prior.cov"))
    assert "weighs 007" in Path("two/case.yaml").read_text()
    assert {path.name for path in Path("two/model").iterdir()} == {"run.sh", "in.tpl", "out.ins"}


def test_the_case_runs_and_an_exported_member_repeats_its_predictions():
    assert init({"case.pst": FIRST}) == main(["invert", "case=case", "output=run"]) == 0
    result = geoinv.read_posterior("run").dataset
    k, q = result["parameters"].to_numpy().T
    rate, tied = 0.5 - q, k / 2
    np.testing.assert_allclose(result["predicted"].T, [np.log(k) + rate, tied - rate], atol=1e-9)
    np.testing.assert_allclose(result["forecast"].T, [6 * k, tied])

    assert main(["export", "run=run", "member=3", "output=member"]) == 0
    subprocess.run(["sh", "run.sh"], cwd="member/member_3", check=True)
    again = np.loadtxt("member/member_3/out.txt")
    np.testing.assert_array_equal(again[:4], [*result["predicted"][3], *result["forecast"][3]])

    assert main(["export", "run=run", "format=csv", "output=tables"]) == 0
    for file, variable, names in (
        ("parameters", "parameters", ["k", "q:1"]),
        ("prior_predictions", "prior_predicted", ["007", "h:2,a"]),
        ("forecasts", "forecast", ["'=f", "cap"]),
    ):
        table = pd.read_csv(f"tables/{file}.csv", dtype={"name": str})
        assert table["name"].tolist() == names
        np.testing.assert_allclose(table.filter(like="member_").T, result[variable])
    assert pd.read_csv("tables/weights.csv")["weight"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pcf", "ptf", "not a PEST control file"),
        ("other 0 0 later\n", "", "4 observations, but its control data say 5"),
        ("1 1000 g", "0 1000 g", "line 14: k must lie between"),
        ("t k\n", "t s\n", "'t' must be tied_to"),
        ("1.5 4", "1.5 heavy", "line 25: the weight 'heavy' is not a number"),
        ("1.5 4", "-9999 4", "would be read as a gap"),
        ("(=f)", "(g)", "the forecast g is no observation"),
        ("out.ins", "../out.ins", "inside the model's folder"),
    ],
)
def test_a_wrong_control_file_is_refused_before_anything_is_written(old, new, message, capsys):
    assert init({"case.pst": FIRST.replace(old, new)}) == 2
    assert message in capsys.readouterr().err
    assert not Path("case").exists()


def test_a_failure_shows_modflows_errors_and_not_its_notices(tmp_path):
    notices = "WARNING REPORT:\n\n" + "  1. 'INNER_HCLOSE' WAS\n     DEPRECATED.\n" * 30
    steps = "".join(f"    Solving:  Stress period:  {k}    Time step:  1\n" for k in (1, 2))
    errors = "\nERROR REPORT:\n\n  1. Simulation convergence failure occurred 1 time(s).\n"
    (tmp_path / LOG).write_text(steps + notices + errors + "  2. And more.\n" * 200)
    shown = end_of_log(tmp_path)
    assert shown.startswith("Stress period: 2 Time step: 1 ERROR REPORT: 1. Simulation conv")
    (tmp_path / LOG).write_text(steps + notices + " Normal termination of simulation.\n")
    assert "DEPRECATED" not in end_of_log(tmp_path)
    assert end_of_log(tmp_path).endswith("Normal termination of simulation.")
