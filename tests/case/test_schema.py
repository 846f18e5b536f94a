import re
import shutil
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml
from pydantic import ValidationError

import geoinv
from geoinv.case import config
from geoinv.case.builders.methods import METHODS
from geoinv.case.config import choices_of, load_config
from geoinv.case.schema.published import published
from geoinv.case.schema.reading import read_settings
from geoinv.core.shipped import shipped_folder

SAMPLE = (shipped_folder("conf") / "sample_case.yaml").read_text()


def settings(folder, text, *overrides, command="invert"):
    (folder / "case.yaml").write_text(text)
    return read_settings(command, load_config(command, [f"case={folder}", *overrides]))


def test_a_quoted_number_is_a_number(tmp_path):
    quoted = re.sub(r"(?<=: )(-?\d[\d.e-]*)", r'"\1"', SAMPLE + "seed: 3\n")
    assert quoted.count('"') >= 60
    clean = settings(tmp_path, SAMPLE + "seed: 3\n", "experiment.flow.recharge=1e-9")
    assert settings(tmp_path, quoted, "experiment.flow.recharge='1e-9'") == clean
    with pytest.raises(ValidationError, match="frozen"):
        clean.experiment.grid.nx = 3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nx: 64", "nx: 6.4", "experiment.grid.nx must be a whole number of at least 1, not 6.4."),
        ("rate: -0.03", "rte: -0.03", "flow.wells.PW: there is no key rte. Did you mean rate?"),
        ("porosity: 0.25", "porosity: 25", "experiment.facies.gravel.porosity must be a positive"),
        ("name: ds", "{name: ds, layering: up}", "prior.layering must be one of elevation, units"),
        ("duration: 864000", "duration: 10 days", "capture_zone.duration must be a positive"),
        ("method: rml", "method: {name: rml, members: yes}", "method.members must be a whole"),
        ("method: rml", "table: 3", "table must be {key: value, ...}, or null, not 3."),
    ],
)
def test_a_mistake_names_the_file_the_line_the_key_and_the_cure(tmp_path, old, new, message):
    line = SAMPLE[: SAMPLE.index(old)].count("\n") + 1
    with pytest.raises(geoinv.InputError) as error:
        settings(tmp_path, SAMPLE.replace(old, new))
    assert str(error.value).startswith(f"{tmp_path / 'case.yaml'}, line {line}: ")
    assert message in str(error.value)
    assert not jsonschema.Draft202012Validator(published()).is_valid(
        yaml.safe_load(SAMPLE.replace(old, new))
    )


def test_a_mistake_on_the_command_line_is_not_blamed_on_the_file(tmp_path):
    with pytest.raises(geoinv.InputError, match=r"^experiment.grid.nx must be"):
        settings(tmp_path, SAMPLE, "experiment.grid.nx=0")


def test_a_key_at_its_default_can_be_set_or_added(tmp_path):
    for sign in ("", "+"):
        own = settings(tmp_path, SAMPLE, f"{sign}experiment.flow.wells.PW.z=85", f"{sign}seed=2")
        assert (own.experiment.flow.wells["PW"].z, own.seed) == (85, 2)


@pytest.mark.slow
def test_an_editor_accepts_the_sample_and_every_shipped_experiment():
    jsonschema.Draft202012Validator.check_schema(published())
    jsonschema.validate(yaml.safe_load(SAMPLE), published())
    for name in choices_of("experiment"):
        path = shipped_folder("conf") / "experiment" / f"{name}.yaml"
        own = yaml.safe_load(path.read_text().replace("${.synthetic.facies_at}", "null"))
        own = {key: value for key, value in own.items() if key not in ("defaults", "prefers")}
        jsonschema.validate({"experiment": own}, published())


def test_a_new_method_is_a_source_file_a_config_and_a_line(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
    source = next(c for c in re.findall(r"```python\n(.*?)```", manual, re.S) if "Importance" in c)
    (tmp_path / "importance.py").write_text(source[: source.index("\nprior = ")])
    monkeypatch.setattr(sys.modules["geoinv.inversion"], "__path__", [str(tmp_path)])
    shutil.copytree(shipped_folder("conf"), tmp_path / "conf")
    (tmp_path / "conf" / "method" / "importance.yaml").write_text("name: importance\n")
    monkeypatch.setattr(config, "shipped_folder", lambda name: tmp_path / name)
    monkeypatch.setitem(METHODS["invert"], "importance", "inversion.importance.Importance")
    method = geoinv.load_case("pumping_test", ["method=importance", "method.batches='4'"]).method()
    assert method.planned_runs() == 256
