"""A name or a path stays the text that was typed, and a number stays a number."""

import pytest

from geoinv import InputError
from geoinv.case.case_file import read_case
from geoinv.case.config import load_config
from geoinv.case.overrides import read_override
from geoinv.case.schema.reading import read_settings
from geoinv.cli.sweep import _expand_argument, _load_jobs

NAMES = ["Brühl", "007", "1.10", "1e3", "1_000", "0x1F", "12:30", "NO", "true", "nan", "+5", "井 1"]
NAMES += ["P(1)", "O'Brien", "B#2", "2020-01-01", "well:Süd"]


def case_with(tmp_path, text):
    (tmp_path / "case.yaml").write_text(text, encoding="utf-8")
    return read_case(tmp_path / "case.yaml")[1]


@pytest.mark.parametrize("name", NAMES)
def test_a_name_reads_as_typed_alone_in_a_list_and_in_a_sweep(name, tmp_path):
    for key in ("hold_out", "table.test", "table.sheet", "experiment.unknowns.k.boundary"):
        assert read_override(key, name, {})[1] == name
    assert read_override("hold_out", f"[{name}, 'a,b', 7]", {})[1] == [name, "a,b", "7"]
    assert _expand_argument(f"hold_out={name},[A,B]") == [f"hold_out={name}", "hold_out=[A,B]"]
    text = f"hold_out: {name}\nobservations:\n- {name}\ntable:\n  initial_head:\n    {name}: 1e1"
    expected = {"hold_out": name, "observations": [name], "table": {"initial_head": {name: 10.0}}}
    assert case_with(tmp_path, text) == expected


@pytest.mark.parametrize("path", [r"C:\données\r (1).asc", r"\\server\share\r.asc", "a&b;c.tif"])
def test_a_path_reads_as_typed_under_any_key(path):
    assert read_override("experiment.flow.recharge", path, {})[1] == path
    assert read_override("forward.command", f"[{path},1.50]", {})[1] == [path, "1.50"]


def test_numbers_stay_numbers_and_leading_zeros_are_not_octal(tmp_path):
    text = "hold_out: &n 010\nexperiment: {crs: 25832, grid: {nx: *n}, flow: {recharge: 1e-8}}"
    experiment = {"crs": 25832, "grid": {"nx": 10}, "flow": {"recharge": 1e-8}}
    assert case_with(tmp_path, text) == {"hold_out": "010", "experiment": experiment}
    for key, typed, value in [
        ("experiment.crs", "25832", 25832),
        ("experiment.flow.recharge", "1e-8", 1e-8),
        ("hold_out", "null", None),
    ]:
        assert read_override(key, typed, {})[1] == value


def test_merged_sections_keep_yamls_order_of_precedence(tmp_path):
    wells = "A: &a {x: 1}, B: &b {x: 2, y: 2, rate: 2}, C: {rate: 3, <<: [*a, *b]}"
    case = case_with(tmp_path, "experiment: {flow: {wells: {" + wells + "}}}")
    assert case["experiment"]["flow"]["wells"]["C"] == {"x": 1, "y": 2, "rate": 3}


@pytest.mark.parametrize("path", [r"data\new.csv", r"C:\Users\me.csv", r"C:\data.csv"])
def test_a_windows_path_in_double_quotes_is_refused_with_the_cure(path, tmp_path):
    with pytest.raises(InputError, match="line 2.*in single quotes"):
        case_with(tmp_path, f'seed: 1\nobservations: "{path}"')


def test_the_command_line_reaches_wells_of_any_name(tmp_path):
    case_with(tmp_path, "experiment: {flow: {wells: {1.1: &w {x: 1, y: 1}, 1.10: *w, 7: *w}}}")
    wells = "experiment.flow.wells"
    words = [f"case={tmp_path}", f"{wells}.1.10.x=2", f"{wells}.7.x=3", "hold_out=1.10"]
    words += [f"+{wells}.Brühl.2={{x:4,y:1}}", f"+{wells}={{007:{{x:5,y:1}}}}", "output='a b'"]
    settings = read_settings("invert", load_config("invert", words))
    places = {name: dict(well)["x"] for name, well in settings.experiment.flow.wells.items()}
    assert places == {"1.1": 1, "1.10": 2, "7": 3, "Brühl.2": 4, "007": 5}
    assert settings.hold_out == "1.10" and settings.output.endswith("a b")


def test_a_swept_key_goes_only_to_the_jobs_that_have_it():
    generators = ("prior.generator=ellipses", "prior.generator=disjoint_channels")
    jobs = [(prior, generator) for prior in ("prior=ds", "prior=gan") for generator in generators]
    priors = [config["prior"] for config in _load_jobs("simulate", jobs).values()]
    assert [(prior["name"], prior.get("generator")) for prior in priors] == [
        ("ds", None),
        ("gan", "ellipses"),
        ("gan", "disjoint_channels"),
    ]
    with pytest.raises(InputError, match="no key prior.generator"):
        _load_jobs("simulate", jobs[:2])
