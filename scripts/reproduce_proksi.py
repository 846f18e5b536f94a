"""ProKSI on 1,000 Herten realisations, for 100 references at once, with each proxy.

    python scripts/reproduce_proksi.py OUTPUT

The breakthrough curves are kept in OUTPUT, which also gets a picture of EM1 and EM2.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from cases import reference_data, shipped_problem
from matplotlib.figure import Figure

import geoinv

MODELS, REFERENCES, INITIAL, RUNS = 1000, 100, 50, 75
SEARCHES = [
    ("advection", 0.15),
    ("advection", 0.6),
    ("coarse_time", 0.15),
    ("coarse_time", 0.6),
    ("shuffled", 0.15),
]


def breakthrough_curves(folder: Path) -> dict[str, torch.Tensor]:
    case = ["experiment=herten", f"training_image={reference_data()}/images/herten.txt"]
    first, second = (shipped_problem([*case, f"proxy={n}"]) for n in ("advection", "coarse_time"))
    models = {"accurate": first.forward, "advection": first.proxy, "coarse_time": second.proxy}
    fields = None
    for name, model in models.items():
        if not (folder / f"{name}.npy").exists():
            fields = geoinv.simulate(first.prior, MODELS)["field"] if fields is None else fields
            np.save(folder / f"{name}.npy", geoinv.predict(model, fields)["predicted"])
    return {name: torch.from_numpy(np.load(folder / f"{name}.npy")) for name in models}


def main(output: str) -> None:
    Path(output).mkdir(parents=True, exist_ok=True)
    curves, rng = breakthrough_curves(Path(output)), np.random.default_rng(0)
    curves["shuffled"] = curves["advection"][rng.permutation(MODELS)]
    figure = Figure((10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    print("proxy | alpha | best rank | runs to find it | of the best 30 | mean | EM3")
    for proxy, alpha in SEARCHES:
        search = geoinv.ProxySearch(curves[proxy], references=REFERENCES, alpha=alpha, device="cpu")
        others = np.setdiff1d(np.arange(MODELS), search.ask()[0])
        references = curves["accurate"][rng.choice(others, REFERENCES, replace=False)]
        misfits = torch.cdist(references, curves["accurate"]).square()
        for _ in range(1 + RUNS):
            models = search.ask()
            search.tell(models, misfits.gather(1, models))
        rank, found, chance = geoinv.search_metrics(misfits, search.state["order"])
        needed = torch.where(rank[:, -1] == 1, (rank > 1).sum(1) + 1 - INITIAL, torch.inf)
        figures = [np.median(each) for each in (rank[:, -1], needed, found[:, -1])]
        figures += [found[:, -1].double().mean(), np.median(chance[:, -1])]
        print(proxy, alpha, *(f"{value:.3g}" for value in figures), sep=" | ", flush=True)
        left.semilogy(np.median(rank[:, INITIAL - 1 :], 0), label=f"{proxy}, α = {alpha}")
        right.plot(np.median(found[:, INITIAL - 1 :], 0))
    print(f"Random search finds {30 * (INITIAL + RUNS) / MODELS:.2f} of the best 30 on average.")
    left.set(xlabel="further runs", ylabel="median rank of the best model")
    right.set(xlabel="further runs", ylabel="median found of the best 30")
    left.legend()
    figure.savefig(Path(output, "metrics.png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
