"""The treed Gaussian process emulator (Gramacy and Lee 2008).

It stands in for an expensive model whose output jumps, or is smooth in some parts and rough in
others. A binary tree cuts the inputs into boxes, its leaves, and each has a separate Gaussian
process. A Markov chain samples the trees, and predictions are averaged over those that are kept.
"""

import math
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

_WAVES = 256  # Random Fourier features in a drawn function.
_MIN_LEAF_POINTS = 10


class TreedGP(Emulator):
    """An emulator that cuts the inputs into boxes with a process each, and averages such trees.

    Args:
        inputs, outputs, kernel, smoothness: as for `GaussianProcess`, but with one output.
        rounds: of the Markov chain; the first half is burn-in.
        trees: how many trees are kept, evenly spaced, from the second half.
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
        splitting = number("a of splitting", splitting[0], 0, 0.999), number("b", splitting[1], 0)
        self._sampler = TreeSampler(
            inputs=self._inputs,
            outputs=self._outputs[:, 0],
            kind=kernel,
            smoothness=smoothness,
            splitting=splitting,
            min_points=max(_MIN_LEAF_POINTS, self._inputs.shape[1] + 2),
        )
        thinning = rounds // 2 // trees
        first_kept = rounds - 1 - thinning * (trees - 1)
        chain = self._sampler.chain(random.generator(seed, "trees"))
        self._trees = list(islice(chain, first_kept, rounds, thinning))
        self._processes = [self._leaf_processes(tree) for tree in self._trees]

    def _leaf_processes(self, tree: Tree) -> list[Process]:
        """Return the process of each leaf, conditioned on the data in its box."""
        return [
            Process(
                self._sampler.kernel(leaf.scores[None]),
                self._inputs[rows],
                self._outputs[None, rows],
                trend_terms=0,  # The trend is part of the kernel.
                prior_points=VARIANCE_WEIGHT,
            )
            for leaf, rows in self._sampler.leaves(tree)
        ]

    @property
    def splits(self) -> list[list[tuple[int, float]]]:
        """For each kept tree, root first, the input that each node splits and at what value."""
        box = unit_box(len(self._span))
        middle = self._middle.tolist()
        span = self._span.tolist()
        splits = []
        for tree in self._trees:
            branches = [node for _, node, _ in tree.nodes(box) if node.children]
            splits.append(
                [(node.axis, middle[node.axis] + node.cut * span[node.axis]) for node in branches]
            )
        return splits

    @staticmethod
    def _rows_by_leaf(tree: Tree, points: Tensor) -> Iterator[np.ndarray]:
        """Yield, for each leaf, the indices of the points that fall in its box."""
        return (rows for _, rows in tree.leaves(points.cpu().numpy(), np.arange(len(points))))

    def _average_over_trees(
        self, points: Tensor, predict: Callable[[Process, Tensor], Prediction]
    ) -> Prediction:
        """Apply `predict` to each leaf and its points, and return the mixture over the trees."""
        means, stds = points.new_empty(2, len(self._trees), len(points), 1)
        for index, (tree, processes) in enumerate(zip(self._trees, self._processes, strict=True)):
            for rows, process in zip(self._rows_by_leaf(tree, points), processes, strict=True):
                prediction = predict(process, points[rows])  # It is a batch of one.
                means[index, rows] = prediction.mean[0]
                stds[index, rows] = prediction.std[0]
        variance_between_trees, mean = torch.var_mean(means, dim=0, correction=0)
        return Prediction(mean, (variance_between_trees + stds.square().mean(0)).sqrt())

    def _predict(self, points: Tensor) -> Prediction:
        return self._average_over_trees(points, Process.predict)

    def _functions(self, count: int, seed: int) -> Callable[[Tensor], Tensor]:
        """Return `count` posterior draws as one function, shared out among the last trees."""
        rng = random.generator(seed, "draws")
        tree_count = min(count, len(self._trees))
        draws_per_tree = math.ceil(count / tree_count)
        trees = self._trees[-tree_count:]
        leaf_functions = [
            [process.functions(draws_per_tree, _WAVES, rng) for process in processes]
            for processes in self._processes[-tree_count:]
        ]

        def functions(points: Tensor) -> Tensor:
            values = points.new_empty(draws_per_tree, tree_count, len(points), 1)
            for index, tree in enumerate(trees):
                leaves = zip(self._rows_by_leaf(tree, points), leaf_functions[index], strict=True)
                for rows, function in leaves:
                    values[:, index][:, rows] = function(points[rows])[:, 0]
            return values.flatten(0, 1)[:count]

        return functions

    def leave_one_out(self) -> Prediction:
        """Predict each run's output from the other runs in its leaf, in the kept trees."""
        mean, std = self._average_over_trees(
            self._inputs, lambda process, _: process.leave_one_out()
        )
        return self._unscaled(mean, std)

    def variance_reduction(self, candidates: Any, reference: Any) -> Tensor:
        """Return how far a run at each candidate lowers the mean variance at `reference`."""
        candidates = self._scaled(candidates)
        reference = self._scaled(reference)
        reduction = torch.zeros_like(candidates[:, 0])
        for tree, processes in zip(self._trees, self._processes, strict=True):
            for process, candidate_rows, reference_rows in zip(
                processes,
                self._rows_by_leaf(tree, candidates),
                self._rows_by_leaf(tree, reference),
                strict=True,
            ):
                reduction[candidate_rows] += process.variance_reduction(
                    candidates[candidate_rows], reference[reference_rows]
                )
        return reduction / (len(reference) * len(self._trees))
