"""The treed Gaussian process (Gramacy and Lee 2008)."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError, number, whole_number
from geoinv.surrogates.emulator import Emulator, check_kernel
from geoinv.surrogates.process import Prediction, Process
from geoinv.surrogates.tree_sampler import VARIANCE_WEIGHT, TreeSampler
from geoinv.surrogates.trees import Tree, unit_box

_WAVES, _FEWEST_IN_A_LEAF = 256, 10


class TreedGP(Emulator):
    """Splits the inputs into boxes with a process each, and averages over such trees.

    Args:
        inputs, outputs, kernel, smoothness: as for `GaussianProcess`, but with one output.
        rounds: of the Markov chain; the first half is burn-in.
        trees: how many of the rest are kept.
        splitting: `(a, b)`; a node at depth `d` splits with probability `a (1 + d)^-b`.
    """

    def __init__(
        self,
        inputs: Any,
        outputs: Any,
        *,
        kernel: str = "gaussian",
        smoothness: float = 2.5,
        rounds: int = 3000,
        trees: int = 32,
        splitting: tuple[float, float] = (0.5, 2.0),
        seed: int = 0,
        device: torch.device | str = "auto",
    ) -> None:
        check_kernel(kernel, smoothness)
        super().__init__(inputs, outputs, device)
        if self._outputs.shape[1] > 1:
            raise InputError("A treed GP takes one output. Fit one to each, or use the plain GP.")
        whole_number("rounds", rounds, 2 * whole_number("trees", trees))
        prior = number("a of splitting", splitting[0], 0, 0.999), number("b", splitting[1], 0)
        fewest = max(_FEWEST_IN_A_LEAF, self._inputs.shape[1] + 2)
        self._sampler = TreeSampler(
            self._inputs, self._outputs[:, 0], kernel, smoothness, prior, fewest
        )
        gap = rounds // 2 // trees
        chain = self._sampler.chain(random.generator(seed, "trees"))
        self._trees = list(islice(chain, rounds - 1 - gap * (trees - 1), rounds, gap))
        self._processes = [
            [
                Process(
                    self._sampler.kernel(leaf.scores[None]),
                    self._inputs[rows],
                    self._outputs[None, rows],
                    0,
                    VARIANCE_WEIGHT,
                )
                for leaf, rows in self._sampler.leaves(tree)
            ]
            for tree in self._trees
        ]

    @property
    def splits(self) -> list[list[tuple[int, float]]]:
        """For each kept tree, root first, the input that each node splits and where."""
        box, middle, span = unit_box(len(self._span)), self._middle.tolist(), self._span.tolist()
        return [
            [
                (n.axis, middle[n.axis] + n.cut * span[n.axis])
                for _, n, _ in tree.nodes(box)
                if n.children
            ]
            for tree in self._trees
        ]

    @staticmethod
    def _rows(tree: Tree, points: Tensor) -> Iterator[np.ndarray]:
        return (rows for _, rows in tree.leaves(points.cpu().numpy(), np.arange(len(points))))

    def _averaged(
        self, points: Tensor, work: Callable[[Process, Tensor], Prediction]
    ) -> Prediction:
        means, stds = points.new_empty(2, len(self._trees), len(points), 1)
        for k, (tree, processes) in enumerate(zip(self._trees, self._processes, strict=True)):
            for rows, process in zip(self._rows(tree, points), processes, strict=True):
                (means[k, rows],), (stds[k, rows],) = work(process, points[rows])
        between, mean = torch.var_mean(means, dim=0, correction=0)
        return Prediction(mean, (between + stds.square().mean(0)).sqrt())

    def _predict(self, points: Tensor) -> Prediction:
        return self._averaged(points, Process.predict)

    def _functions(self, count: int, seed: int) -> Callable[[Tensor], Tensor]:
        rng, used = random.generator(seed, "draws"), min(count, len(self._trees))
        each = -(-count // used)
        drawn = [[p.functions(each, _WAVES, rng) for p in own] for own in self._processes[-used:]]

        def functions(points: Tensor) -> Tensor:
            values = points.new_empty(each, used, len(points), 1)
            for k, (tree, own) in enumerate(zip(self._trees[-used:], drawn, strict=True)):
                for rows, function in zip(self._rows(tree, points), own, strict=True):
                    values[:, k][:, rows] = function(points[rows])[:, 0]
            return values.flatten(0, 1)[:count]

        return functions

    def leave_one_out(self) -> Prediction:
        """Each output as the other points of its leaf predict it, in the kept trees."""
        return self._unscaled(*self._averaged(self._inputs, lambda each, _: each.leave_one_out()))

    def variance_reduction(self, candidates: Any, reference: Any) -> Tensor:
        """For each candidate, how far a run there lowers the mean variance at `reference`."""
        candidates, reference = self._scaled(candidates), self._scaled(reference)
        fall = torch.zeros_like(candidates[:, 0])
        for tree, processes in zip(self._trees, self._processes, strict=True):
            parts = zip(
                self._rows(tree, candidates), self._rows(tree, reference), processes, strict=True
            )
            for own, others, process in parts:
                fall[own] += process.variance_reduction(candidates[own], reference[others])
        return fall / (len(reference) * len(self._trees))
