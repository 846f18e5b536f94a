"""From a PEST control file to an inversion and its export."""

import platform
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import geoinv
from geoinv.case.init.pest_commands import command_words
from geoinv.cli.main import main
from geoinv.simulators.pest.control import read_control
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
        (home / name).parent.mkdir(exist_ok=True)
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
        ("reals(6)", "reals(6) ++IES_NUM_REALS(7)", "given twice"),
        ("out.ins", "../out.ins", "inside the model's folder"),
    ],
)
def test_a_wrong_control_file_is_refused_before_anything_is_written(old, new, message, capsys):
    assert init({"case.pst": FIRST.replace(old, new)}) == 2
    assert message in capsys.readouterr().err
    assert not Path("case").exists()


def test_a_case_runs_with_its_delimiters_inputs_folders_and_names():
    control = FIRST.replace("007", "Average").replace("=F", "total").replace("(=f)", "(ahead.txt)")
    files = {
        "case.pst": control.replace("out.txt", "out/a.txt") + '++additional_ins_delimiters(";")\n',
        "ahead.txt": "total\n",
        "run.sh": "cat site.rec case.cov > scratch/a && cp scratch/a out/a.txt\n",
        "site.rec": "Q (1,2) 3;4",
        "case.cov": " 5 6 7\n",
        "out.ins": "pif ~\nl1 w w !average! !h:2,a! !total! !cap! !other!\n",
    }
    Path("case source/scratch").mkdir(parents=True)
    for name, text in (SHARED | files).items():
        Path("case source", name).write_text(text)
    assert main(["init", "case", "pst=case source/case.pst"]) == 0
    problem = geoinv.load_case("case").problem()
    assert problem.observations.name == ["average", "h:2,a"]
    assert problem.forecasts["forecast"].places.name == ["total", "cap"]
    predicted = problem.declared.forward(torch.zeros(1, 1, 1, 1, dtype=torch.float64))
    assert predicted.values.tolist() == [[3, 4]]


def test_only_pests_own_files_stay_behind():
    pests = {"case.rec": "PEST++ 5", "CASE.3.par.csv": "1", "case.jcb": "1", "prior.cov": "1"}
    models = {"old.rei": "1", "in/case.jco": "1", "case.rns": "1", "case.nam": "RNS CASE.RNS"}
    assert init({"case.pst": FIRST} | pests | models, "one") == 0
    assert all(Path("one/model", name).exists() for name in models)
    assert not any(Path("one/model", name).exists() for name in pests)
    assert init({"case.pst": FIRST, "case.rec": "RECHARGE 1e-4"}, "two") == 0
    assert Path("two/model/case.rec").exists()


@pytest.mark.parametrize(
    ("matrix", "stds", "note"),
    [
        ("0.04 0.01\n0.01, 9D-2\n", [0.2, 0.3], "correlations in the covariance matrix H.cov"),
        ("2 2 1\n.09 .01\n.01 .04\n* row and column names\nH:2,a\n007\n", [0.2, 0.3], "H.cov"),
        ("2 2 -1\n.04\n.09\n* row and column names\n007\nh:2,a\n", [0.2, 0.3], "H.cov"),
        ("0.04 0.01\n", [0.25, 2], "left out: H.cov must hold a matrix of 4 numbers"),
    ],
)
def test_a_groups_covariance_gives_its_std_and_a_note(matrix, stds, note):
    control = FIRST.replace("groups\nheads", "groups\nheads 1.0 H.cov # measured")
    assert init({"case.pst": control, "h.cov": matrix}) == 0
    np.testing.assert_allclose(pd.read_csv("case/observations.csv")["std"], stds)
    assert note in Path("case/case.yaml").read_text()


def test_external_tables_read_as_in_pestpp():
    control = SECOND["case.pst"].replace("sep w missing_value NA", "")
    table = 'obsnme,obsval,weight,obgnme,value\n#b,1,1,g,1\n  # a 6" well\n \na#1, "2.5",1,g,7\n'
    for name, text in (SECOND | {"case.pst": control, "obs.txt": table}).items():
        Path(name).write_text(text)
    (row,) = read_control(Path("case.pst")).observations
    assert (row.text("name"), row.number("value"), row.where) == ("a#1", 2.5, "obs.txt, line 5")
    Path("obs.txt").write_text(table.replace("value", "WEIGHT"))
    with pytest.raises(geoinv.InputError, match="two columns called weight"):
        read_control(Path("case.pst"))


@pytest.mark.parametrize(
    ("system", "line", "words", "note"),
    [
        ("Windows", "go.bat > nul", ["cmd", "/c", "go.bat > nul"], ""),
        ("Windows", './flow "a b" >nul', ["cmd", "/c", '.\\flow "a b" >nul'], ""),
        ("Windows", r"copy a\b c", ["cmd", "/c", r"copy a\b c"], ""),
        ("Windows", r"""go.bat "a\b c" it's""", ["go.bat", r"a\b c", "it's"], ""),
        ("Windows", r"python bin\run.py a;b", ["python", "bin/run.py", "a;b"], ""),
        ("Linux", "go.bat > nul", ["sh", "-c", "./go.bat > nul"], "batch file"),
        ("Linux", "cmd /c absent", ["cmd", "/c", "absent"], "needs Windows"),
        ("Linux", r".\FLOW.exe a", ["./flow", "a"], ""),
        ("Linux", "flow.exe 'a b' > log", ["sh", "-c", "./flow 'a b' > log"], ""),
        ("Linux", "absent > log", ["sh", "-c", "absent > log"], "absent is not found"),
        ("Linux", "del a", ["del", "a"], "del is not found"),
        ("Linux", "N=1 sh a", ["sh", "-c", "N=1 sh a"], ""),
    ],
)
def test_a_command_gets_the_systems_shell(monkeypatch, tmp_path, system, line, words, note):
    monkeypatch.setattr(platform, "system", lambda: system)
    for name in ("go.bat", "flow"):
        (tmp_path / name).touch(0o755)
    command, notes = command_words(line, tmp_path)
    assert command == words
    assert note in notes[0] if note else not notes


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
