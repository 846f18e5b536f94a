import re
from contextlib import ExitStack

import numpy as np
import pytest

from geoinv import Executor, External, GeoinvWarning, Grid, InputError, Observations
from geoinv.simulators.external.inputs import InputFiles
from geoinv.simulators.pest.instructions import Instructions
from geoinv.simulators.pest.template import Template, format_number, format_numbers
from geoinv.simulators.running.process import RunFailedError

OUTPUT = """\
Run of 3 wells
STEP 2 (retry) FLUX
 well 1: 9.0
STEP 2 (done) HEAD
 well 1: 4.25 5.5E-01   -6.125
1234.5678495.000-900.000
7.5,8.25,,9.75
   label   31.5      -2.0e3
wet = 21.5% at depth = 3.0
"""


@pytest.fixture(scope="module")
def pyemu():
    return pytest.importorskip("pyemu").pst_utils


def read(tmp_path, instructions, output=OUTPUT, doubts=None, delimiters=None):
    (tmp_path / "a.ins").write_text(f"pif ~\n{instructions}\n", encoding="utf-8")
    (tmp_path / "a.out").write_bytes(output if isinstance(output, bytes) else output.encode())
    return Instructions(tmp_path / "a.ins", delimiters).read(tmp_path / "a.out", doubts)


def by_pyemu(pyemu, tmp_path):
    theirs = pyemu.InstructionFile(str(tmp_path / "a.ins")).read_output_file(
        str(tmp_path / "a.out")
    )
    return theirs["obsval"].to_dict()


@pytest.mark.parametrize(
    ("instructions", "expected"),
    [
        ("~STEP 2~ ~HEAD~\nl1 ~:~ !A! !dum! !b!", {"a": 4.25, "b": -6.125}),
        ("l5 w w w w !a! w !b!", {"a": 0.55, "b": -6.125}),
        ("l6 [a]1:8 [b]9:16 [c]17:24", {"a": 1234.567, "b": 8495, "c": -900}),
        ("l7 !a! w !b! !c!", {"a": 7.5, "b": 8.25, "c": 9.75}),
        ("l7 ~,~ !a! ~,~ ~,~ !b!", {"a": 8.25, "b": 9.75}),
        ("~9.75~\nl1 (a)10:13 (b)20:23", {"a": 31.5, "b": -2000}),
        ("~wet~ ~depth =~ !a!", {"a": 3}),
    ],
)
def test_instructions_agree_with_pyemu(pyemu, tmp_path, instructions, expected):
    assert read(tmp_path, instructions) == expected == by_pyemu(pyemu, tmp_path)


@pytest.mark.parametrize("seed", range(5))
def test_random_tables_agree_with_pyemu(pyemu, tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(12, 4)) * 10.0 ** rng.integers(-9, 9, (12, 4))
    output = "".join(
        f"row {k}:" + "".join(f"{v:16.7E}" for v in row) + "\n" for k, row in enumerate(values)
    )
    lines = []
    for k in range(12):
        start, column = len(f"row {k}:"), int(rng.integers(4))
        first, name = start + 16 * column, f"v{k}_{column}"
        forms = [f"[{name}]{first + 1}:{first + 16}", f"({name}){first + 1}:{first + 6}"]
        forms += ["!dum! " * column + f"!{name}!", "w " * (column + 1) + f"!{name}!"]
        lines.append(f"~row {k}:~ {rng.choice(forms)}")
    ours = read(tmp_path, "\n".join(lines), output)
    assert ours == by_pyemu(pyemu, tmp_path)
    for name, value in ours.items():
        assert value == pytest.approx(values[*map(int, name[1:].split("_"))], rel=1e-7)


@pytest.mark.parametrize(
    ("instructions", "output", "expected"),
    [
        ("l8 t16\n& !a!", OUTPUT, -2000),
        ("l9 ~=~ !a! ~%~", OUTPUT, 21.5),
        ("l8 (a)14:14", OUTPUT, 31.5),
        ("l1 !a!", "1.5D-03\r\n", 1.5e-3),
        ("l1 !a!", "-2.5-103", -2.5e-103),
    ],
)
def test_the_rest_of_the_manual(tmp_path, instructions, output, expected):
    assert read(tmp_path, instructions, output) == {"a": expected}


@pytest.mark.parametrize(
    ("instructions", "error", "cause"),
    [
        ("!a!", InputError, "line 2 must start"),
        ("l1 ~open !a!", InputError, "unpaired"),
        ("& !a!", InputError, "line 2 must start"),
        ("l1 [a]9:3", InputError, "ascend"),
        ("l1 x7", InputError, "not an instruction"),
        ("l99", RunFailedError, "ends before"),
        ("~step 2~", RunFailedError, "letter case, and 'STEP 2 .retry"),
        ("~STEP 2~ ~head~", RunFailedError, "letter case, and 'STEP 2 .done"),
        ("l1 ~WELLS~", RunFailedError, "does not fit.*letter case"),
        ("~absent~", RunFailedError, "looks for$"),
        ("l1 ~STEP~", RunFailedError, "does not fit"),
        ("l1 !a!", RunFailedError, "a in a.out is 'Run'"),
        ("l8 (a)9:11", RunFailedError, "does not fit"),
    ],
)
def test_wrong_instructions_and_outputs_are_told_apart(tmp_path, instructions, error, cause):
    with pytest.raises(error, match=cause):
        read(tmp_path, instructions)


# The values follow from `InstructionFile` in model_interface.cpp of PEST++ 5.2.23.
@pytest.mark.parametrize(
    ("instructions", "output", "delimiters", "expected"),
    [
        ("~Q~ w w !a!", "Q (3,41,5) 6.5 7.5", "", 6.5),
        ("~Q~ w w !a!", "Q (3,41,5) 6.5 7.5", ",", 41),
        ("l1 w w (a)13:15", "Q (3,41,5)  6.5 7.5", "", 6.5),
        ("l1 !dum! !a!", "1,2 3", "", 2),
        ("l1 !dum! !a!", "B7;6.5 7.5", ";", 6.5),
        ("l1 w w !a!", "B7]^1\\6.5-7.5", "^]\\-", 6.5),
        ("l1 (a)3:6", "B7|6.5 7.5", "|", 6.5),
        ("~Q~ l2 !a!", "1\nQ 2\n3\n4\n", "", 4),
        ("l1 !a! ~-~", "1.5e-3 - 2", "", 1.5e-3),
        ("l1 !a! ~5~", "12.5 5", "", 12.5),
    ],
)
def test_instructions_read_as_in_pestpp(tmp_path, instructions, output, delimiters, expected):
    doubts = {}
    assert read(tmp_path, instructions, output, doubts, delimiters) == {"a": expected}
    assert not doubts


@pytest.mark.parametrize(
    ("instructions", "output", "expected", "warning"),
    [
        ("~Q~ w w !a!", "Q (3,41,5) 6.5 7.5", 41, "a as 41, but PEST++ reads 6.5"),
        ("l1 !dum! ~=~ !a!", "x=1 y=2", 1, "PEST++ itself goes on"),
        ("l1 w !a!", "1, 2, 3", 2, ""),
        ("l1 w !a!", "1,2,3", 2, ""),
        ("l1 !dum! ~=~ !a!", "x=1 y", 1, ""),
    ],
)
def test_where_pestpp_departs_from_its_manual_a_warning_says_so(
    tmp_path, instructions, output, expected, warning
):
    doubts = {}
    assert read(tmp_path, instructions, output, doubts) == {"a": expected}
    assert warning in doubts["a.ins"] if warning else not doubts


def test_a_w_that_needs_commas_names_the_key(tmp_path):
    with pytest.raises(RunFailedError, match=r"add a comma to forward\.delimiters"):
        read(tmp_path, "l1 w !a!", "1,2,3", delimiters="")


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("Höhe °C", "utf-8"), ("Höhe °C", "cp1252"), ("水位", "utf-8"), ("Höhe", "utf-8-sig")],
)
def test_columns_count_bytes(tmp_path, label, encoding):
    output = f"{label} 987.5 6.25 3.5\n".encode(encoding)
    first = output.index(b"987.5") + 1
    for instructions in (
        f"l1 [a]{first}:{first + 4} (b){first + 6}:{first + 6} !c!",
        f"~{label}~ t{first - 1} !a! !b! [c]{first + 11}:{first + 30}",
    ):
        doubts = {}
        assert read(tmp_path, instructions, output, doubts) == {"a": 987.5, "b": 6.25, "c": 3.5}
        assert not doubts


@pytest.mark.parametrize(
    ("label", "name", "encoding"),
    [("Süd", "kö", "utf-8"), ("Süd", "kö", "cp1252"), ("Šťáva", "k", "cp1250")],
)
@pytest.mark.filterwarnings("ignore:.*is not Unicode")
def test_a_template_keeps_its_bytes_and_columns(tmp_path, label, name, encoding):
    space = f"~{name}   ~".encode(encoding)
    line = label.encode(encoding) + space + b"|"
    (tmp_path / "a.tpl").write_bytes(b"ptf ~\r\n" + line)
    template = Template(tmp_path / "a.tpl")
    assert template.spaces == [(name, len(space))]
    assert template.blank == line.replace(space, b" " * len(space)) + b"\n"


def test_markers_match_in_case_and_names_do_not(tmp_path):
    assert read(tmp_path, "~T =~ !Temp!", "dt = 0.5\nT = 212\n") == {"temp": 212}


@pytest.mark.parametrize(
    ("instructions", "output", "whole"),
    [
        ("[a]6:13", "b   -0.250000", "-0.250000"),
        ("[dum]1:5 [a]6:13", "b   -0.250000", "-0.250000"),
        ("[a]3:6", " 123.5", "123.5"),
        ("[a]1:4", " 123.5", "123.5"),
        ("[a]2:4", "12.345 7", "12.345"),
        ("[a]1:4", " 1.5E-03", "1.5E-03"),
        ("[a]1:7", " 1.5D-03", "1.5D-03"),
        ("[a]6:8", " 1.5E-03", "1.5E-03"),
        ("[a]1:4", " 1.5-103", "1.5-103"),
        ("[a]7:10", "1.000-2.50", "-2.50"),
        ("[a]1:6", "-900.125-800.000", "-900.125"),
        ("t2 (a)3:6", " -2.50", "-2.50"),
        ("(a)4:4", " -2.5E+03", None),
        ("[a]1:8 [b]9:16 [c]17:24", "1234.5678495.000-900.000", None),
        ("[b]9:16", "1234.5678495.000-900.000", None),
        ("[b]8:14", "1.0E+012.0E-023.0E+03", None),
        ("[a]1:3 [b]4:6 [c]7:10", "123456-789", None),
        ("[dum]1:2 [a]3:5", "123.5", None),
        ("~P1~ [a]3:5", "P12.5", None),
        ("[a]5:8", "head12.5deg", None),
        ("[a]2:7", "7  2.5 8", None),
    ],
)
def test_a_window_that_cuts_a_number_is_named(tmp_path, instructions, output, whole):
    doubts = {}
    read(tmp_path, f"l1 {instructions}", output, doubts)
    if whole:
        assert f"a.out has {whole}. " in doubts["a.ins"]
    else:
        assert not doubts


@pytest.mark.parametrize("remote", [False, True])
def test_a_cut_number_warns_once_wherever_the_runs_are(tmp_path, remote):
    (tmp_path / "canned").write_text("a    0.25\nb   -0.25\n")
    (tmp_path / "a.ins").write_text("pif ~\nl1 [a]6:9\nl1 [b]6:9\n")
    with ExitStack() as stack:
        address = None
        if remote:
            cluster = pytest.importorskip("distributed").LocalCluster(
                n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0", silence_logs=50,
            )  # fmt: skip
            address = stack.enter_context(cluster).scheduler_address
        model = External(
            Grid(1, 1), None, Observations([0, 0], 1, name=["a", "b"]), folder=tmp_path,
            command=["cp", "canned", "a.out"], arrays={"field.txt": "field"},
            instructions={"a.ins": "a.out"}, executor=Executor(address=address),
        )  # fmt: skip
        with pytest.warns(GeoinvWarning, match="line 3 of a.ins reads b as 0.25") as caught:
            for start in (0.0, 2.0):
                model(start + np.arange(2).reshape(2, 1, 1, 1))
    assert [each.category for each in caught].count(GeoinvWarning) == 1


def test_templates_agree_with_pyemu(pyemu, tmp_path):
    path = tmp_path / "a.tpl"
    path.write_text(
        "ptf @\n~ 3\n@K1          @,@  ss_2              @ end\n\n@k1         @@k2         @\n"
    )
    values = {"k1": 1.23456789e-7, "ss_2": -98765.4321, "k2": 0.5}
    template = Template(path)
    inputs = InputFiles({"ours": path}, {}, Grid(1, 1), ["field"], values, top_down=False)
    inputs.write(tmp_path, values | {"field": np.zeros((1, 1, 1))}, np.empty(0))
    ours = (tmp_path / "ours").read_text()
    pyemu.write_to_template(values, str(path), str(tmp_path / "a.in"))
    theirs = (tmp_path / "a.in").read_text()
    assert inputs.names == set(pyemu.parse_tpl_file(str(path)))
    assert list(map(len, ours.split("\n"))) == list(map(len, theirs.split("\n")))
    spaces = [match.span() for match in re.finditer("@[^@]+@", path.read_text()[6:])]
    for (start, end), (name, _) in zip(spaces, template.spaces, strict=True):
        # pyEMU writes four digits, and the manual as many as fit.
        assert float(ours[start:end]) == pytest.approx(float(theirs[start:end]), rel=5e-4)
        assert float(ours[start:end]) == pytest.approx(values[name], rel=1e-8)
        ours, theirs = (text[:start] + "#" * (end - start) + text[end:] for text in (ours, theirs))
    assert ours == theirs


@pytest.mark.parametrize("width", [12, 15, 20, 30])
def test_many_numbers_are_written_at_once(width):
    rng = np.random.default_rng(0)
    edges = [0, 1, -1, 1e-5, 1e23, 0.1, 1 - 1e-16, 1 - 1e-10, 1000 - 1e-13, -9.9999999996e-11]
    values = np.append(rng.normal(size=500) * 10.0 ** rng.integers(-60, 60, 500), edges)
    for own in (values, np.append(values, 1e-100)):
        text = format_numbers(own, width)
        assert text.shape[1] <= width
        read = [float(row.tobytes()) for row in text]
        np.testing.assert_allclose(read, own, rtol=max(5 * 10.0 ** (6 - width), 2e-14))


def test_numbers_fill_their_space():
    rng = np.random.default_rng(0)
    for value in rng.normal(size=300) * 10.0 ** rng.integers(-30, 30, 300):
        width = int(rng.integers(8, 26))
        text = format_number(value, width)
        assert len(text) <= width and "." in text
        assert float(text) == pytest.approx(value, rel=5 * 10.0 ** (6 - width), abs=0)
    assert (format_number(0.126, 3), format_number(7, 3, whole=True), format_number(0, 3)) == (
        ".13",
        "7",
        ".00",
    )
    with pytest.raises(RunFailedError, match="3 characters"):
        format_number(1e-9, 3)
