"""What a case predicts for one row does not depend on which others it has."""

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import geoinv

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
DURATION, CELL, LAYER = 2e5, 15.0, 10.0


def random_flow(random, nx, ny, nz):
    """The keys under `experiment.flow`. Each feature is there or not by chance."""
    top = nz * LAYER
    level = top - 3

    def chance(share=0.4):
        return bool(random.random() < share)

    tests = ["one", "two"] if chance() else []
    wells = {}
    for name, column in (("P", 2), ("Q", 4))[: random.integers(1, 3)]:
        rate = -float(random.uniform(1e-4, 6e-4))
        well = {"x": CELL * (column + 0.5), "y": CELL * (int(random.integers(ny)) + 0.5)}
        well["rate"] = {test: rate * (k + 1) / 2 for k, test in enumerate(tests)} or rate
        if chance(0.6):
            well |= {"radius": 0.1, "skin": float(random.uniform(0, 3)), "screen": [1, top - 1]}
            well["uncertainty"] = {"skin": 1, "rate": 1.2}
        else:
            well["z"] = 5
        wells[name] = well
    flow = {"fixed_head": {"east": level}, "wells": wells}
    flow["initial_head"] = "steady" if chance() else level
    river = {"path": [[5, 0], [9, CELL * ny]], "conductance_per_metre": 1e-5, "uncertainty": 3}
    for share, keys in (
        (0.5, {"recharge": 1e-8, "recharge_uncertainty": 2}),
        (0.3, {"leakage": {"leakance": 1e-8, "head": level, "uncertainty": 3}}),
        (0.3, {"general_head": {"north": {"head": level + 0.2, "conductance": 1e-4}}}),
        (0.25, {"water_table": {"specific_yield": 0.1, "uncertainty": 2}}),
        (0.25, {"rivers": {"R": river | {"stage": level + 0.3, "bottom": level - 1}}}),
    ):
        flow |= keys if chance(share) else {}
    return flow, tests


def random_row(random, flow, tests, shape, steady):
    """A head or drawdown at a point, along a screen or in a well, or any boundary's flow."""
    nx, ny, nz = shape
    boundaries = [k for k in ("fixed_head", "recharge", "leakage", "general_head") if k in flow]
    row = {
        "name": f"N{random.integers(10**6)}",
        "quantity": random.choice(["head", "drawdown"]),
        "x": random.uniform(0, CELL * nx),
        "y": random.uniform(0, CELL * ny),
        "time": np.nan if steady else DURATION * 10 ** random.uniform(-2.5, 0),
        "test": random.choice(tests) if tests else "",
    }
    kind = random.choice(["point", "screen", "well", "flow", "flow"])
    if kind == "flow":
        name = random.choice([*boundaries, *flow["wells"], *flow.get("rivers", ())])
        return row | {"name": name, "quantity": "flow", "x": np.nan, "y": np.nan}
    if kind == "screen":
        return row | {"screen_bottom": 2, "screen_top": nz * LAYER - 4}
    if kind == "well":
        return row | {
            "name": "P",
            "x": flow["wells"]["P"]["x"],
            "y": flow["wells"]["P"]["y"],
            "z": 5,
        }
    return row | {"z": random.uniform(0, nz * LAYER - 5)}


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 50))]
)
def test_another_row_or_a_forecast_moves_no_prediction_and_removes_no_parameter(tmp_path, seed):
    random = np.random.default_rng(seed)
    nx, ny, nz = shape = tuple(int(n) for n in random.integers((7, 4, 1), (12, 9, 4)))
    flow, tests = random_flow(random, *shape)
    steady = random.random() < 0.25
    experiment = {
        "grid": {"nx": nx, "ny": ny, "nz": nz, "dx": CELL, "dy": CELL, "dz": LAYER},
        "continuous": {"specific_storage": 3e-4, "anisotropy": [1, 1, 0.1]},
        "flow": flow,
    }
    if {"water_table", "rivers"} & flow.keys() or random.random() < 0.5:
        experiment["time_steps"] = {"duration": DURATION, "count": 8, "growth": 1.4}
    rows = pd.DataFrame([random_row(random, flow, tests, shape, steady) for _ in range(9)])
    rows = rows.sort_values("quantity", key=lambda kinds: kinds == "flow", kind="stable")

    def problem(name, observed, forecast=None):
        folder = tmp_path / name
        folder.mkdir()
        observed.dropna(axis=1, how="all").assign(value=0.0, std=1.0).to_csv(
            folder / "o.csv", index=False
        )
        prior = {"name": "gaussian", "mean": -4, "covariance": {"sill": 0.1, "length": 40}}
        case = {"observations": "o.csv", "prior": prior, "experiment": experiment, "device": "cpu"}
        if forecast is not None:
            forecast.dropna(axis=1, how="all").to_csv(folder / "f.csv", index=False)
            case["forecasts"] = "f.csv"
        (folder / "case.yaml").write_text(yaml.safe_dump(case))
        return geoinv.load_case(folder).problem()

    few, whole = problem("few", rows[:3], rows[3:6]), problem("whole", rows)
    fields = few.prior.sample(geoinv.member_keys(seed, 2))
    parameters = {
        name: torch.tensor([0.9, 1.1]).double() * v for name, v in few.forward.nominal.items()
    }
    together = whole.forward(fields, parameters).values
    apart = [model(fields, parameters).values for model in (few.forward, few.forecasts["forecast"])]
    # A flow is held to what 2e-4 m would drive through one cell's face.
    allowed = np.where(rows["quantity"][:6] == "flow", 2e-4 * 1e-4 * LAYER, 2e-4)
    assert together.isfinite().all()
    assert ((torch.cat(apart, dim=1) - together[:, :6]).abs().numpy() <= allowed).all()
    for model in (whole.forward, few.forecasts["forecast"]):
        assert (model.nominal, model.uncertain) == (few.forward.nominal, few.forward.uncertain)
