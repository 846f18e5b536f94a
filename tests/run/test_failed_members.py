"""Chances and scenarios when members fall dry or fail, against counts and Dupuit's formula."""

import json
from dataclasses import replace
from pathlib import Path

import flopy
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from support import WhiteNoise

import geoinv
from geoinv.analysis.failures import Members, with_common_failures
from geoinv.analysis.forecasts import forecast_summary
from geoinv.case.builders.maps import _summary_maps
from geoinv.cli.main import main
from geoinv.io.results.ensemble_tables import write_ensemble_tables
from geoinv.report.answers import forecast_table

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")

CASE = """
observations: heads.csv
forecasts: forecasts.csv
forward: {name: flow}
method: {name: esmda, members: 12, assimilations: 1}
experiment:
  modflow6: model
  unknowns:
    k: {input: conductivity, factor: 10}
"""


@pytest.fixture
def strip(tmp_path, monkeypatch):
    """A water table 10 m thick at a fixed head, and two cells on a well that starts on day 1."""
    monkeypatch.chdir(tmp_path)
    simulation = flopy.mf6.MFSimulation(sim_ws="model")
    flopy.mf6.ModflowTdis(simulation, time_units="days", nper=2, perioddata=[(1, 1, 1), (2, 2, 1)])
    flopy.mf6.ModflowIms(simulation, outer_maximum=500, outer_dvclose=1e-6, inner_dvclose=1e-8)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    flopy.mf6.ModflowGwfdis(model, nrow=1, ncol=3, delr=10, delc=10, top=20, botm=0)
    flopy.mf6.ModflowGwfnpf(model, icelltype=1, k=1)
    flopy.mf6.ModflowGwfic(model, strt=10)
    flopy.mf6.ModflowGwfchd(model, stress_period_data=[((0, 0, 0), 10)])
    flopy.mf6.ModflowGwfwel(model, stress_period_data={1: [((0, 0, 2), -15)]})
    simulation.write_simulation(silent=True)
    Path("heads.csv").write_text("name,x,y,time (d),head,std\nA,15,5,1,10,0.1\n")
    Path("forecasts.csv").write_text("name,x,y,time (d),threshold\nW,25,5,3,1\nC,5,5,3,1\n")
    Path("case.yaml").write_text(CASE)


@pytest.mark.parametrize("name", ["flow", pytest.param("modflow6", marks=pytest.mark.modflow)])
def test_a_dry_cell_lies_below_any_threshold(strip, name):
    Path("case.yaml").write_text(CASE.replace("name: flow", f"name: {name}"))
    case = geoinv.load_case("case.yaml")
    result = geoinv.invert(case.problem(), case.method())
    dataset, summary = result.dataset, result.summary
    assert dataset.sizes["member"] == dataset.sizes["prior_member"] == 12
    well, fixed = json.loads(json.dumps(summary["forecasts"], allow_nan=False))
    for stage, prefix in (("prior", "prior_"), ("posterior", "")):
        # By Dupuit, h² = 100 - 60 / K at the well. Three cells cannot follow that near h = 0.
        conductivity = dataset[f"{prefix}parameters"].to_numpy()[:, 0]
        is_dry = dataset[f"{prefix}forecast_dry"].to_numpy()[:, 0] == -1
        assert is_dry.any() and is_dry[conductivity < 0.55].all()
        assert not is_dry[conductivity > 1].any()
        assert well[stage]["chance_ever_below_range"] == pytest.approx([is_dry.mean()] * 2)
        assert well[stage]["chance_ever_above"] == pytest.approx(1 - is_dry.mean())
        # The fixed head is never dry. Only MODFLOW goes on to give it.
        most = is_dry.mean() if name == "flow" else 0
        assert fixed[stage]["chance_ever_below_range"] == pytest.approx([0, most])
    assert "fell dry" in summary["verdict"][summary["grades"].index("poor", -3)]
    assert "survivors alone" in next(forecast_table(dataset, summary))[3]
    result.figure("forecast")
    write_ensemble_tables(Path(), dataset)
    heads = pd.read_csv("forecasts.csv").filter(like="member_").iloc[0]
    assert (heads < 1).mean() == pytest.approx(well["posterior"]["chance_ever_below"])
    assert (pd.read_csv("failures.csv")["ensemble"] == "posterior").sum() == (heads < 1).sum()


def test_a_scenario_uses_draws_or_refuses_and_total_failure_is_an_error(strip, capsys):
    factors, weights = np.geomspace(2, 20, 200), np.arange(200) / 19900
    variables = {
        "field": (("member", "z", "y", "x"), np.zeros((200, 1, 1, 3))),
        "weight": ("member", weights),
        "parameters": (("member", "parameter"), factors[:, None]),
    }
    stored = xr.Dataset(variables, {"parameter": ["k_factor"]}, {"geology": "none"})
    stored.to_netcdf("posterior.nc", engine="h5netcdf")
    command = ["forward", "case=case.yaml", "fields=posterior.nc"]

    Path("case.yaml").write_text(CASE + "    q: {input: pumping, factor: 1.5}\n")
    assert main([*command, "output=new"]) == 0
    found = xr.load_dataset("new/predictions.nc")
    np.testing.assert_allclose(found["weight"], weights)
    rates = found["parameters"].sel(parameter="q_factor").to_numpy()
    assert np.log(rates).std() == pytest.approx(np.log(1.5) / 1.96, rel=4 / 400**0.5)
    drawdowns = 10 - np.sqrt(100 - 60 * rates / factors)
    np.testing.assert_allclose(10 - found["forecast"][:, 0], drawdowns, rtol=0.05)

    Path("case.yaml").write_text(CASE.replace("    k:", "    renamed:"))
    assert main([*command, "output=renamed"]) != 0
    assert "fitted values of k" in capsys.readouterr().err

    Path("case.yaml").write_text(CASE)
    stored["parameters"] /= 1000
    stored.to_netcdf("posterior.nc", engine="h5netcdf")
    assert main([*command, "output=dry"]) != 0
    assert "Every member failed" in capsys.readouterr().err


def test_members_that_the_inversion_lost_widen_every_chance():
    def build(rows):
        def model(fields):
            values = fields.flatten(1).double().expand(-1, 2)
            failed = (values[:, 0] < -0.5).nonzero()[:, 0].tolist()
            return geoinv.Predictions(values, dict.fromkeys(failed, "it broke (kept in /here)"))

        return model

    data = geoinv.Observations([0.0], 1e6, x=0, y=0, time=0)
    table = {"x": [0], "y": [0], "time": [1], "threshold": -1.0}
    forward, forecasts = geoinv.with_forecasts(build, data, table)
    problem = replace(geoinv.Problem(WhiteNoise(1), forward, data, forecasts), max_failed_share=1)
    method = geoinv.ESMDA(members=1000, assimilations=1, localisation="none")
    summary = geoinv.invert(problem, method).summary
    for stage in ("prior", "posterior"):  # 30.9% of a standard normal lies below -0.5.
        found = summary["forecasts"][0][stage]
        assert found["chance_ever_below_range"] == [0, pytest.approx(0.309, abs=0.06)]
        assert found["failed_because"] == "it broke"
    assert summary["grades"][-2] == "poor" and "below is 0% to " in summary["verdict"][-1]


def weighted_result():
    """Three members, of which the last failed."""
    zones = np.array([[1, 1, 0], [1, 0, 0], [np.nan] * 3]).reshape(3, 1, 1, 3)
    variables = {"weight": ("member", [0.5, 0.3, 0.2])}
    for prefix in ("", "prior_"):
        variables[f"{prefix}zone"] = (f"{prefix}member", "z", "y", "x"), zones
        variables[f"{prefix}level"] = (f"{prefix}member", "row"), [[1.0], [3.0], [np.nan]]
    return xr.Dataset(variables, attrs={"cell_size": (1, 100, 100)})


def test_weighted_chances_and_maps_have_both_ends():
    result = weighted_result()
    maps = _summary_maps(result)
    np.testing.assert_allclose(maps["probability_of_zone_at_least"].ravel(), [0.8, 0.5, 0])
    np.testing.assert_allclose(maps["probability_of_zone_at_most"].ravel(), [1, 0.7, 0.2])
    area, land = forecast_table(result, {"forecasts": []})
    assert area[3] == "1 to 2, among the survivors alone, with 20% failed"
    assert land[3] == "2 to 3"

    data = geoinv.Observations([0.0], 1, x=0, y=0, time=0)
    table = {"x": [0], "y": [0], "time": [1], "threshold": 2.0}
    _, forecasts = geoinv.with_forecasts(lambda rows: torch.clone, data, table)
    (entry,) = forecast_summary(result, {"level": forecasts["forecast"]})
    assert entry["posterior"]["chance_ever_below_range"] == pytest.approx([0.5, 0.7])
    assert entry["prior"]["chance_ever_below"] == pytest.approx(0.5)


def test_the_map_of_a_zone_shows_what_the_failed_members_could_add():
    def everywhere_or_failed(fields):
        zones = torch.ones_like(fields)
        zones[::4] = torch.nan
        return zones

    grid = geoinv.Grid(nx=3, ny=3, dx=10, dy=10, dz=10)
    prior = geoinv.Gaussian(grid, geoinv.Covariance("exponential", 0.2, 40), mean=0)
    data = geoinv.Observations([0.0], 1, x=5, y=5)
    forecasts = {"zone": everywhere_or_failed}
    problem = geoinv.Problem(prior, lambda fields: fields[:, 0, 0, :1], data, forecasts)
    figure = geoinv.invert(problem, geoinv.ESMDA(members=8, assimilations=1)).figure("zone")
    drawn = {axes.get_title(): axes.images[0].get_array().mean() for axes in figure.axes[:4]}
    assert drawn["After the data: at least"] == pytest.approx(0.75)
    assert drawn["After the data: at most"] == pytest.approx(1)


def test_a_pool_of_posteriors_keeps_what_each_lost():
    whole = weighted_result()
    halved = whole.assign(level_dry=(("member", "row"), np.int8([[0], [0], [-1]])))
    halved = halved.assign_attrs(lost_share=0.5, lost_because="it broke")
    parts = with_common_failures({"a": whole, "b": halved}, {"a": 0.6, "b": 0.4})
    pool = xr.concat(parts.values(), "member", data_vars="minimal")
    members = Members.of(pool, "", "level")
    assert (members.lost, members.dry) == pytest.approx((0.4 * 0.5, 0.4 * 0.5 * 0.2))
