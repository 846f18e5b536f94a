"""Reversible-jump MCMC over trees whose leaves are Gaussian processes (Gramacy and Lee 2008).

A tree cuts a model's inputs into boxes, its leaves. Each leaf has "scores": standard normal numbers
that set its correlation lengths, its nugget and the variance of its linear trend. The trend itself
and the process's variance are integrated out, so the data judge a move by the "evidence" alone,
which is the marginal likelihood of the outputs in each leaf.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from geoinv.surrogates.process import Kernel
from geoinv.surrogates.trees import MOVES, Tree, log_normal, log_prior, propose, unit_box

VARIANCE_WEIGHT = 1.0  # The prior of a leaf's variance is worth so many data of unit variance.
_SMALLEST_NUGGET = 1e-9  # As a share of the kernel's variance; it keeps the matrix invertible.

Leaves = Sequence[tuple[Tree, np.ndarray]]
"""Leaves of a tree, each with the indices of the data points in its box."""

_EvidenceCache = dict[tuple[Tree, bytes], float]
"""Log evidences that are already known, by the leaf and the bytes of its indices."""


@dataclass
class TreeSampler:
    """A Markov chain over trees, for one output of a model.

    Attributes:
        inputs: `(point, input)`, scaled to run from -0.5 to 0.5.
        outputs: `(point,)`, standardised.
        kind, smoothness: of the correlation function.
        splitting: `(a, b)`; a node at depth `d` splits with prior probability `a (1 + d)^-b`.
        min_points: the fewest that a leaf may hold.
        power: to which the likelihood is raised; 0 samples the prior.
    """

    inputs: Tensor
    outputs: Tensor
    kind: str
    smoothness: float
    splitting: tuple[float, float]
    min_points: int
    power: float = 1.0

    def __post_init__(self) -> None:
        self._points = self.inputs.cpu().numpy()
        input_count = self.inputs.shape[1]
        # The log-normal priors of the lengths, the nugget and the trend's variance.
        self._log_medians = np.log([0.5 * input_count**0.5] * input_count + [1e-3, 3.0])
        self._log_stds = np.array([1.3] * input_count + [4.0, 2.0])

    def kernel(self, scores: np.ndarray) -> Kernel:
        """Return the batch of covariance functions for scores `(leaf, input + 2)`."""
        values = self.inputs.new_tensor(np.exp(self._log_medians + self._log_stds * scores))
        lengths = values[:, :-2]
        trend_variance = values[:, -1]
        nugget = values[:, -2] + _SMALLEST_NUGGET * (1 + trend_variance)
        return Kernel(self.kind, self.smoothness, lengths, nugget, trend_variance)

    def leaves(self, tree: Tree) -> Leaves:
        """Return the tree's leaves, each with the indices of its data points."""
        return list(tree.leaves(self._points, np.arange(len(self._points))))

    def _log_evidences(self, leaves: Leaves) -> np.ndarray:
        """Return `power` times each leaf's log evidence, from one batch padded to the largest."""
        if not (self.power and leaves):
            return np.zeros(len(leaves))
        counts = np.array([len(rows) for _, rows in leaves])
        present = np.arange(counts.max()) < counts[:, None]
        padded_rows = np.zeros(present.shape, int)
        padded_rows[present] = np.concatenate([rows for _, rows in leaves])
        rows = torch.as_tensor(padded_rows, device=self.inputs.device)
        mask = self.inputs.new_tensor(present)

        # The padding gets an identity matrix and outputs of zero, so it adds nothing.
        kernel = self.kernel(np.stack([leaf.scores for leaf, _ in leaves]))
        points = self.inputs[rows]
        matrix = kernel(points, points)
        if not present.all():
            matrix *= mask[:, None] * mask[..., None]
        matrix.diagonal(dim1=1, dim2=2).add_(kernel.nugget[:, None] * mask + (1 - mask))
        root, status = torch.linalg.cholesky_ex(matrix)
        outputs = (self.outputs[rows] * mask)[..., None]
        whitened = torch.linalg.solve_triangular(root, outputs, upper=False)
        sums = whitened.square().sum((1, 2)), root.diagonal(dim1=1, dim2=2).log().sum(1), status
        sum_of_squares, log_root_determinant, failed = torch.stack(sums).cpu().numpy()

        # The variance is integrated out under an inverse-gamma prior, of equal shape and scale.
        prior_shape = VARIANCE_WEIGHT / 2
        posterior_shapes = (counts + VARIANCE_WEIGHT) / 2
        log_gammas = np.array([math.lgamma(shape) for shape in posterior_shapes])
        constant = log_gammas - math.lgamma(prior_shape) + prior_shape * math.log(prior_shape)
        misfit = posterior_shapes * np.log(prior_shape + sum_of_squares / 2)
        log_evidences = constant - log_root_determinant - misfit
        return self.power * np.where(failed > 0, -np.inf, log_evidences)

    def _with_new_scores(self, tree: Tree, cache: _EvidenceCache, rng: np.random.Generator) -> Tree:
        """Return the tree after a Metropolis step in a few scores of each leaf, accepted singly."""
        leaves = self.leaves(tree)
        leaf_count = len(leaves)
        score_count = len(self._log_medians)
        # Each score moves with a small chance, and one more in each leaf moves for certain.
        moves = rng.random((leaf_count, score_count)) < 2 / score_count
        moves[np.arange(leaf_count), rng.integers(score_count, size=leaf_count)] = True
        noise = rng.standard_normal((leaf_count, score_count))
        step_sizes = 10 ** rng.uniform(-1.3, 0, (leaf_count, 1))
        steps = moves * noise * step_sizes
        proposals = [
            (replace(leaf, scores=leaf.scores + step), rows)
            for (leaf, rows), step in zip(leaves, steps, strict=True)
        ]
        box = unit_box(self.inputs.shape[1])
        paths = [path for path, node, _ in tree.nodes(box) if not node.children]
        for path, (old, rows), (new, _), log_evidence in zip(
            paths, leaves, proposals, self._log_evidences(proposals), strict=True
        ):
            log_ratio = (
                log_evidence
                - cache[old, rows.tobytes()]
                + log_normal(new.scores)
                - log_normal(old.scores)
            )
            if _accepts(log_ratio, rng):
                tree = tree.with_node(path, new)
                cache[new, rows.tobytes()] = log_evidence
        return tree

    def _total_log_evidence(self, leaves: Leaves, cache: _EvidenceCache) -> float:
        """Return the sum over the leaves, and add to the cache those that it lacks."""
        uncached = [(leaf, rows) for leaf, rows in leaves if (leaf, rows.tobytes()) not in cache]
        for (leaf, rows), log_evidence in zip(uncached, self._log_evidences(uncached), strict=True):
            cache[leaf, rows.tobytes()] = log_evidence
        return sum(cache[leaf, rows.tobytes()] for leaf, rows in leaves)

    def chain(self, rng: np.random.Generator) -> Iterator[Tree]:
        """Yield one tree a round, without end. A round updates every leaf, and tries one move."""
        box = unit_box(self.inputs.shape[1])
        tree = Tree(scores=0 * self._log_medians)
        cache: _EvidenceCache = {}
        self._total_log_evidence(self.leaves(tree), cache)
        while True:
            tree = self._with_new_scores(tree, cache, rng)
            leaves = self.leaves(tree)
            current_keys = [(leaf, rows.tobytes()) for leaf, rows in leaves]
            cache = {key: cache[key] for key in current_keys}
            move = MOVES[rng.integers(len(MOVES))]
            if proposal := propose(tree, box, move, rng):
                new_tree, log_ratio = proposal
                new_log_prior = log_prior(new_tree, box, self.splitting)
                log_ratio += new_log_prior - log_prior(tree, box, self.splitting)
                new_leaves = self.leaves(new_tree)
                smallest_leaf = min(len(rows) for _, rows in new_leaves)
                if log_ratio > -math.inf and smallest_leaf >= self.min_points:
                    new_log_evidence = self._total_log_evidence(new_leaves, cache)
                    log_ratio += new_log_evidence - self._total_log_evidence(leaves, cache)
                    if _accepts(log_ratio, rng):
                        tree = new_tree
            yield tree


def _accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """Make the Metropolis test. Minus an exponential number is the log of a uniform one."""
    return log_ratio > -rng.exponential()
