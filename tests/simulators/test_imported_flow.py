"""The built-in solver on MODFLOW 6 simulations that are not linear."""

from pathlib import Path

import numpy as np
import pytest
import torch
from strict_device import strict_cuda
from water_tables import CASES, DAY, blocks, case, listed, valley, valley_readings, write

import geoinv
from geoinv import ImportedFlow, InputError, Unknown
from geoinv.cli.main import main
from geoinv.simulators.external.model import find_program

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
# By MODFLOW 6.7.0.
EXPECTED = {
    "standard": [
        5.630312, 4.976639, 5.151834, 6.403596, 5.573933, 1.966448e-06, -1.390855e-06, 9.66815e-06,
        1.312365e-05, -7.938095e-05, -2.290529e-05, -1.685542e-05, 1.717654e-05, 0.341869,
    ],
    "perched": [
        5.629084, 5.077401, 5.209084, 6.378131, 5.587685, 1.966448e-06, -4.90672e-07, 9.83196e-06,
        1.337936e-05, -7.929153e-05, -2.279014e-05, -1.7818e-05, 2.103723e-05, 0.2659947,
    ],
    "logarithmic": [
        5.630724, 5.109944, 5.206897, 6.339558, 5.584846, 1.966448e-06, -4.361572e-07, 1.11045e-05,
        1.485441e-05, -7.92996e-05, -2.316498e-05, -1.777713e-05, 1.962608e-05, 0.2624705,
    ],
    "kept": [
        5.630919, 5.017628, 5.154428, 6.356417, 5.568379, 1.966448e-06, -1.280945e-06, 1.104705e-05,
        1.456944e-05, -7.936255e-05, -2.323252e-05, -1.699371e-05, 1.588555e-05, 0.03719131,
    ],
    "newton": [
        5.630896, 4.966868, 5.153091, 6.408067, 5.575297, 1.966448e-06, -1.489267e-06, 9.766772e-06,
        1.352578e-05, -7.938186e-05, -2.29372e-05, -1.692512e-05, 1.749003e-05, 0.3399327,
    ],
    "pair": [
        13.51913, 15.02276, -0.0005123102, 0.0006365741,
    ],
    "newton pair": [
        13.40188, 15.08177, -0.0005150116, 0.0006365741,
    ],
}  # fmt: skip
UNKNOWNS = {
    "kv": Unknown("vertical_conductivity", 2), "ss": Unknown("specific_storage", 2),
    "sy": Unknown("specific_yield", 2), "rain": Unknown("recharge", 2, per="period"),
    "et": Unknown("evapotranspiration", 2), "pump": Unknown("pumping", 2),
    "bed": Unknown("conductance", 2, per="package"), "fault": Unknown("barrier", 2),
    "level": Unknown("stage", shift=0.1, package=["riv", "chd"], per="package"),
}  # fmt: skip
LOG10 = geoinv.ContinuousProperties("log10", anisotropy=[1, 0.5, 0.01])


def untouched(model):
    return model(torch.zeros(1, *model.grid.shape))


def members(model, count):
    """Fields and parameters near the model's own."""
    keys, names = geoinv.member_keys(3, count), list(model.nominal)
    fields = -4.6 + 0.2 * geoinv.normal(keys, model.grid.size).double().view(-1, *model.grid.shape)
    scores = 0.05 * geoinv.normal(geoinv.member_keys(4, count), len(names)).double()
    return fields, {name: model.nominal[name] + scores[:, k] for k, name in enumerate(names)}


@pytest.mark.parametrize("name", CASES)
def test_heads_and_flows_are_modflows(tmp_path, name, backend):
    simulation, data = case(tmp_path, name)
    found = untouched(ImportedFlow(simulation, None, data, backend=backend)).values[0].cpu()
    np.testing.assert_allclose(found, EXPECTED[name], rtol=5e-5)


@pytest.mark.modflow
@pytest.mark.parametrize("name", ["perched", "newton"])
def test_a_geology_and_unknowns_act_as_in_modflow(tmp_path, name):
    simulation, data = case(tmp_path, name)
    ours, theirs = (
        make(simulation, LOG10, data, unknowns=UNKNOWNS) for make in (ImportedFlow, geoinv.Modflow6)
    )
    given = members(ours, 1)
    np.testing.assert_allclose(ours(*given).values.cpu(), theirs(*given).values, rtol=2e-4)


@pytest.mark.parametrize("name", ["perched", "logarithmic", "newton", "pair", "newton pair"])
def test_gradients_match_finite_differences(tmp_path, name):
    simulation, data = case(tmp_path, name)
    parts, unknowns = (simulation, LOG10, data), UNKNOWNS
    if "pair" in name:
        parts = simulation, None, data
        unknowns = {"k": Unknown("conductivity", 2, model="b"), "pump": UNKNOWNS["pump"]}
    model = ImportedFlow(*parts, unknowns=unknowns, tolerance=1e-9, device="cpu")
    (fields, values), scale = members(model, 1), torch.tensor(EXPECTED[name])
    names, direction = list(values), torch.linspace(-1, 2, fields.numel()).view_as(fields).sin()

    def total(moves):
        given = {name: values[name] + moves[:, k + 1] for k, name in enumerate(names)}
        return (
            model(fields + moves[:, 0, None, None, None] * direction, given).values / scale
        ).sum(1)

    leaf, steps = (
        torch.zeros(1, len(names) + 1).double().requires_grad_(),
        1e-5 * torch.eye(len(names) + 1).double(),
    )
    found = torch.autograd.grad(total(leaf).sum(), leaf)[0][0]
    expected = (total(steps) - total(-steps)) / 2e-5
    assert (expected.abs() > 1e-4).sum() >= len(names) - 1
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("newton", [False, True])
def test_the_kernel_and_pytorch_agree_and_a_failure_stays_alone(tmp_path, newton):
    parts, sound = (valley(tmp_path, newton), LOG10, valley_readings()), [0, 2, 3, 4]

    def values_and_slopes(device, backend):
        model = ImportedFlow(
            *parts, unknowns=UNKNOWNS, tolerance=1e-6, device=device, backend=backend
        )
        fields, values = members(model, 5)
        fields[1, 1, 1, 1] = torch.nan
        leaves = [own.to(device).requires_grad_() for own in (fields, *values.values())]
        result = model(leaves[0], dict(zip(values, leaves[1:], strict=True)))
        assert list(result.failures) == [1] and "positive and finite" in result.failures[1]
        slopes = torch.autograd.grad(result.values[sound].sum(), leaves)
        return [own.detach().cpu()[sound] for own in (result.values, *slopes)]

    with strict_cuda() as gpu:
        expected = values_and_slopes(gpu, "torch")
    torch.testing.assert_close(values_and_slopes("cpu", "auto"), expected, rtol=1e-4, atol=1e-9)


def strip(folder, options="", bottoms="0 0 0 0 0", start=9, **packages):
    grid = f"DELR; CONSTANT 10; DELC; CONSTANT 10; TOP; CONSTANT 10; BOTM; INTERNAL; {bottoms}"
    given = {
        "dis": blocks(dimensions="NLAY 1; NROW 1; NCOL 5", griddata=grid),
        "ic": blocks(griddata=f"STRT; CONSTANT {start}"),
        "npf": blocks(griddata="ICELLTYPE; CONSTANT 1; K; CONSTANT 1"),
        "chd": listed(period_1="1 1 1 2"),
    }
    simulation = write(folder, "1 1 1", {"a": (options, given | packages)})
    data = geoinv.Observations([0] * 5, 1, x=np.arange(5, 50, 10), y=5)
    return untouched(ImportedFlow(simulation, None, data))


def test_a_cell_falls_dry_only_under_newton(tmp_path):
    sill = {"bottoms": "0 0 6 4 4", "rch": listed(period_1="1 1 5 1e-3")}
    heads = strip(tmp_path, "NEWTON", **sill).values[0].cpu()
    # The 0.1 m³/d spill over the sill, whose face conducts 2 × 4 × 10 / 14 m²/d when full.
    assert (heads[2] - 6) / 4 * (80 / 14) * (heads[2] - heads[1]) == pytest.approx(0.1, rel=1e-3)
    assert "NEWTON" in strip(tmp_path, bottoms="0 0 0 6 6").failures[0]


@pytest.mark.parametrize(
    ("packages", "cause"),
    [
        ({"sfr": "", "lak": ""}, r"package\(s\) LAK, SFR"),
        ({"npf": blocks(options="XT3D")}, "option XT3D of NPF"),
        ({"npf": blocks(options="REWET WETFCT 1 IWETIT 1 IHDWET 0")}, "option REWET of NPF"),
        ({"drn": listed("AUXILIARY d; AUXDEPTHNAME d")}, "option AUXDEPTHNAME of DRN"),
        ({"wel": listed("MOVER")}, "option MOVER of WEL"),
        ({"wel": listed(period_1="1 1 2 typo")}, "typo is neither a number nor a time series"),
        ({"chd": listed(), "wel": listed(period_1="1 1 2 -1")}, "no single steady state"),
        ({"hfb": blocks(period_1="1 1 1 1 1 3 0.1")}, "not side by side"),
        ({"bottoms": "0 0 0 0 9.5"}, "Observation 5 lies in a cell that is inactive, or dry"),
    ],
)
def test_refusals_name_their_cause(tmp_path, packages, cause):
    with pytest.raises(InputError, match=cause):
        strip(tmp_path, **packages)


def test_an_array_of_recharge_is_lost_on_inactive_cells_in_a_linear_model(tmp_path):
    grid = "DELR; CONSTANT 10; DELC; CONSTANT 10; TOP; CONSTANT 2; BOTM; INTERNAL; 1 1 0 0"
    packages = {
        "dis": blocks(
            dimensions="NLAY 2; NROW 1; NCOL 2", griddata=f"{grid}; IDOMAIN; INTERNAL; 1 0 1 1"
        ),
        "ic": blocks(griddata="STRT; CONSTANT 5"),
        "npf": blocks(griddata="ICELLTYPE; CONSTANT 0; K; CONSTANT 1"),
        "chd": listed(period_1="2 1 1 5"),
        "rch": blocks(options="READASARRAYS", period_1="RECHARGE; CONSTANT 0.01"),
    }
    aquifer, _ = geoinv.import_modflow6(write(tmp_path, "1 1 1", {"a": ("", packages)}))
    assert (aquifer.recharge * DAY).ravel().tolist() == pytest.approx([0, 0, 0.01, 0])


@pytest.mark.parametrize("forward", ["flow", pytest.param("modflow6", marks=pytest.mark.modflow)])
def test_check_sets_the_two_side_by_side(tmp_path, capsys, monkeypatch, forward):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    valley(tmp_path / "model", newton=True)
    (tmp_path / "rows.csv").write_text(
        "name,x,y,layer,time (d),quantity,value,std\n"
        "A,60,50,1,20,head,5.6,0.01\nlower,,,,40,flow,-1e-6,1e-7\n"
    )
    (tmp_path / "case.yaml").write_text(
        f"observations: rows.csv\nforward: {forward}\nmethod: ies\n"
        "experiment: {modflow6: model, unknowns: {k: {input: conductivity, factor: 2}}}\n"
    )
    assert main(["check", f"case={tmp_path}", f"output={tmp_path / 'out'}"]) == 0
    said = "forward=flow agrees with MODFLOW to" if forward == "flow" else "forward=flow would do"
    assert (said if find_program("mf6", Path.cwd()) else "not compared") in capsys.readouterr().out
