"""Every prior with every method does what the manual's table says."""

from pathlib import Path

import numpy as np
import pytest
from pairings import GRID, METHODS, PRIORS, problem

import geoinv
from geoinv.cli import methods
from geoinv.core.errors import PairingError
from geoinv.core.shipped import shipped_folder

LINES = (Path(__file__).parents[1] / "docs" / "methods.md").read_text().splitlines()
TABLE = {
    cells[0]: cells[1:]
    for cells in ([cell.strip() for cell in line.strip("|").split("|")] for line in LINES)
    if cells[0] in (*PRIORS, "Pairing")
}
REASONS = {
    "no latent": "latent",
    "no independent latent": "independent standard normal latent",
    "no facies": "needs a prior of facies",
    "takes no points": "conditions on points",
}


def test_the_table_has_every_shipped_prior_and_method():
    assert set(METHODS) == set(methods.METHODS["invert"])
    assert all(f"`{path.stem}`" in TABLE for path in (shipped_folder("conf") / "prior").iterdir())


@pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("prior", PRIORS)
def test_a_pairing_runs_or_is_refused_with_its_reason(prior, method):
    column = next(k for k, heading in enumerate(TABLE["Pairing"]) if f"`{method}`" in heading)
    case, entry = problem(prior), TABLE[prior][column]
    if entry != "yes":
        with pytest.raises(PairingError, match=rf"{REASONS[entry]}.* Use (prior|method)="):
            geoinv.invert(case, METHODS[method])
        return
    result = geoinv.invert(case, METHODS[method]).dataset
    fields = result["field"].to_numpy()
    assert fields.shape[1:] == GRID.shape and np.isfinite(fields).all()
    assert float(result["weight"].sum()) == pytest.approx(1)
    assert not np.array_equal(fields, result["prior_field"])
    # The stored predictions are those of the stored fields.
    rocks = geoinv.ContinuousProperties() if "scale" in result.attrs else case.forward.properties
    again = geoinv.Heads(case.forward.aquifer, rocks, case.observations)(fields).values
    np.testing.assert_allclose(again.cpu(), result["predicted"], atol=1e-5)


@pytest.mark.parametrize("name", methods.METHODS["calibrate"].values())
def test_a_search_of_parameters_is_sent_to_calibrate(name):
    with pytest.raises(PairingError, match="Use calibrate"):
        geoinv.invert(problem("`gaussian`"), getattr(geoinv, name)())
