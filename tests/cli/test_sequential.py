import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import COARSE

import geoinv
from geoinv.case.config import load_config
from geoinv.cli.main import main

SMALL_MAP = [
    "experiment.grid.nx=48", "experiment.grid.ny=32", "training_image=image.npy",
    "prior.proportions=free", "method.members=4",
]  # fmt: skip


def test_an_experiment_prefers_settings_that_a_case_and_the_command_line_override(tmp_path):
    small = load_config("invert", ["experiment=channel_aquifer_s6"])["method"]
    assert (small["name"], small["members"], small["search_radius"]) == ("iss", 100, 25)
    other = load_config("invert", ["experiment=channel_aquifer_s6", "method=enkf", "prior=gan"])
    assert (other["method"]["name"], other["method"]["members"]) == ("enkf", 100)
    assert (
        load_config("invert", ["experiment=channel_aquifer", "method=esmda"])["method"]["radius"]
        is None
    )
    (tmp_path / "case.yaml").write_text(
        "experiment: channel_aquifer_s6\nmethod: {name: iss, members: 9}"
    )
    assert load_config("invert", ["case=."])["method"]["members"] == 9


@pytest.mark.draws
@pytest.mark.slow
def test_iss_runs_on_a_users_files_forecasts_and_resumes():
    common = ["experiment=channel_aquifer", "training_image=image.npy", "prior.proportions=free"]
    assert main(["forward", *common, "members=1", "output=truth"]) == 0
    heads = xr.load_dataset("truth/predictions.nc")["predicted"][0].to_dataframe()
    heads.columns = [name.removeprefix("observation_") for name in heads.columns]
    table = heads[["name", "x", "y", "time"]].assign(head=heads["predicted"], std=0.01)
    table[table["x"] == 25.5].to_csv("own.csv", index=False)
    quick = ["method.members=40", "method.steps=3", "experiment.breakthrough.particles=20"]
    arguments = ["invert", *common, *quick, "observations=own.csv"]
    assert main([*arguments, "output=run", "max_forward_runs=80"]) == 0
    assert main(["resume", "run", "max_forward_runs=null"]) == 0
    result = geoinv.read_posterior("run")
    assert result.summary["forward_runs"] == 160
    assert result.dataset["head_forecast"].shape == (40, 5, 50)
    assert result.dataset["breakthrough_plane"].values.tolist() == ["plane_1", "plane_2"]
    assert result.scores["crps"] < result.scores["prior_crps"]


@pytest.mark.parametrize("method", ["cmm", "cmm_ds"])
def test_a_head_map_gives_fields_that_predict_it_again(method):
    x, y = np.meshgrid(np.linspace(0, 1, 48), np.linspace(0, 1, 32))
    heads = 10 - x + 0.1 * np.sin(np.pi * x) * y
    heads[10:14, 20:24] = np.nan
    np.save("map.npy", heads)
    assert main(["invert", f"method={method}", *SMALL_MAP, "head_map=map.npy", "output=run"]) == 0
    result = geoinv.read_posterior("run").dataset
    reference = result["reference_head"][0].to_numpy()
    np.testing.assert_allclose(reference, 10 - x + 0.1 * np.sin(np.pi * x) * y, atol=2e-3)
    pd.DataFrame({"x": [112.5], "y": [12.5]}).to_csv("well.csv", index=False)
    again = [
        "experiment=head_map",
        *SMALL_MAP[:2],
        "fields=run/posterior.nc",
        "observations=well.csv",
    ]
    assert main(["forward", *again, "output=again"]) == 0
    predicted = xr.load_dataset("again/predictions.nc")["predicted"]
    np.testing.assert_allclose(predicted[:, 0], result["predicted"][:, 4], atol=1e-5)


def test_a_gaussian_prior_takes_its_statistics_from_the_image_and_the_facies(tmp_path):
    (tmp_path / "logs.csv").write_text("x,y,facies\n30,50,channel\n")
    given = [*COARSE, "prior=gaussian", "training_image=image.npy", "hard_data=logs.csv"]
    assert main(["simulate", *given, "members=200", "output=out"]) == 0
    fields, logs = xr.load_dataset("out/realizations.nc")["field"], np.load("image.npy") * 2.0 - 4
    np.testing.assert_allclose(fields.sel(x=30, y=50), -2)
    far = fields[:, 0, -1, -1]
    assert float(far.mean()) == pytest.approx(logs.mean(), abs=4 * logs.std() / 200**0.5)
    assert float(far.std()) == pytest.approx(logs.std(), rel=4 / 400**0.5)
    assert main(["export", "run=out", "output=model"]) == 0
