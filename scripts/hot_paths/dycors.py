"""500 runs of DYCORS on Ackley's function in 30 dimensions."""

import sys
import types
from functools import partial

import numpy as np
import torch
from timing import cost

import geoinv
from hot_paths.table import Row, Work, installed

WIDTH, RUNS, SEEDS, CANDIDATES = 30, 500, 3, 2500


def _ackley(x: np.ndarray) -> np.ndarray:
    waves = np.exp(np.cos(2 * np.pi * x).mean(-1))
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt((x**2).mean(-1))) - waves


def _ours(device: torch.device, seed: int) -> float:
    space = geoinv.Space({f"x{k}": (-15, 20) for k in range(WIDTH)})
    objective = geoinv.Objective(lambda values: _ackley(values.cpu().numpy()), space)
    study = geoinv.calibrate(objective, geoinv.DYCORS(RUNS), seed=seed, device=device)
    return study.scores["cost"]


def _pysot(seed: int) -> float:
    # Its dependencies import a module and a name that Python and NumPy have dropped.
    sys.modules.setdefault("imp", types.ModuleType("imp"))
    vars(np).setdefault("int", int)
    from poap.controller import SerialController
    from pySOT import experimental_design, optimization_problems, strategy, surrogate

    np.random.seed(seed)  # noqa: NPY002
    problem, controller = optimization_problems.Ackley(WIDTH), SerialController(_ackley)
    controller.strategy = strategy.DYCORSStrategy(
        max_evals=RUNS,
        opt_prob=problem,
        exp_design=experimental_design.SymmetricLatinHypercube(WIDTH, 2 * (WIDTH + 1)),
        surrogate=surrogate.RBFInterpolant(WIDTH, problem.lb, problem.ub),
    )
    return controller.run().value


def measure(device: torch.device) -> list[Row]:
    searches = {"PyTorch": (partial(_ours, device), device)}
    if installed("pySOT"):
        searches["pySOT"] = _pysot, torch.device("cpu")
    costs = [
        [
            cost(partial(search, seed), where, with_memory=True)
            for search, where in searches.values()
        ]
        for seed in range(SEEDS)
    ]
    # Before each run, the distance from every candidate to every earlier run.
    distances = Work(float64=CANDIDATES * WIDTH * RUNS**2)
    return [
        Row("DYCORS", name, seconds, megabytes, distances, f"reaches {least:.2f}")
        for name, (seconds, megabytes, least) in zip(searches, np.median(costs, 0), strict=True)
    ]
