"""The trees of a treed Gaussian process: their prior, and reversible moves between them.

A tree cuts the cube of scaled inputs, from -0.5 to 0.5, into boxes. Under the prior, a node at
depth `d` splits with probability `a (1 + d)^-b`, along any axis, anywhere in its box; `splitting`
is `(a, b)`. A leaf holds the hyperparameters of its process as "scores", whose prior is standard
normal. A "twig" is a node whose children are both leaves.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

MOVES = ("grow", "prune", "change", "swap")
_CHILD_SPREAD = 0.3  # The std of the step to a new leaf's scores, if they start near its sibling's.

Path = tuple[int, ...]
"""The way from the root to a node: at each split, 0 for below the cut and 1 for above it."""


@dataclass(frozen=True, eq=False)
class Tree:
    """A node with all that lies under it. Trees are immutable, and are compared by identity.

    Attributes:
        scores: the hyperparameters, which count only in a leaf.
        children: none for a leaf, or the subtrees below and above the `cut` along the `axis`.
    """

    scores: np.ndarray
    children: tuple["Tree", ...] = ()
    axis: int = 0
    cut: float = 0.0

    def nodes(self, box: np.ndarray, path: Path = ()) -> Iterator[tuple[Path, "Tree", np.ndarray]]:
        """Yield each node, root first, with its path and its box: `(2, axis)`, low and high."""
        yield path, self, box
        for side, child in enumerate(self.children):
            child_box = box.copy()
            child_box[1 - side, self.axis] = self.cut
            yield from child.nodes(child_box, (*path, side))

    def with_node(self, path: Path, node: "Tree") -> "Tree":
        """Return the tree with `node` in place of the subtree at `path`."""
        if not path:
            return node
        children = list(self.children)
        children[path[0]] = children[path[0]].with_node(path[1:], node)
        return replace(self, children=tuple(children))

    def leaves(self, points: np.ndarray, rows: np.ndarray) -> Iterator[tuple["Tree", np.ndarray]]:
        """Yield each leaf, with those of the `rows` of `points` that fall in its box."""
        if not self.children:
            yield self, rows
            return
        above = points[rows, self.axis] > self.cut
        for child, child_rows in zip(self.children, (rows[~above], rows[above]), strict=True):
            yield from child.leaves(points, child_rows)


def unit_box(inputs: int) -> np.ndarray:
    """Return the box of the root, `(2, inputs)`, which runs from -0.5 to 0.5."""
    return np.array([[-0.5], [0.5]]).repeat(inputs, axis=1)


def log_normal(values: np.ndarray, std: float = 1.0) -> float:
    """Return the joint log density of independent normal values with a mean of zero."""
    sum_of_squares = ((values / std) ** 2).sum()
    return float(-sum_of_squares / 2 - values.size * math.log(std * math.sqrt(2 * math.pi)))


def log_prior(tree: Tree, box: np.ndarray, splitting: tuple[float, float]) -> float:
    """Return the tree's log prior density; minus infinity if a cut lies outside its box."""
    total = 0.0
    for path, node, node_box in tree.nodes(box):
        depth = len(path)
        split_chance = splitting[0] * (1 + depth) ** -splitting[1]
        low, high = node_box[:, node.axis]
        if not node.children:
            total += math.log1p(-split_chance) + log_normal(node.scores)
        elif low < node.cut < high and split_chance:
            total += math.log(split_chance / box.shape[1] / (high - low))
        else:
            return -math.inf
    return total


def _is_twig(node: Tree) -> bool:
    return bool(node.children) and not any(child.children for child in node.children)


def _log_growth(node: Tree, box: np.ndarray, side: int) -> float:
    """Return the log density with which a `grow` move proposes this split of a leaf in `box`.

    The child on `side` inherits the leaf's scores. The other's are, with equal chance, near those
    or fresh from the prior.
    """
    inherited = node.children[side].scores
    new = node.children[1 - side].scores
    log_if_fresh = log_normal(new)
    log_if_near = log_normal(new - inherited, _CHILD_SPREAD)
    log_scores = np.logaddexp(log_if_fresh, log_if_near) - math.log(2)
    return float(log_scores) - math.log(box.shape[1] * np.ptp(box[:, node.axis]))


def _swapped(node: Tree, side: int) -> Tree:
    """Exchange the cuts of a node and its child on `side` or, on one axis, rotate the two."""
    child = node.children[side]
    if child.axis != node.axis:
        lowered = replace(child, axis=node.axis, cut=node.cut)
        return replace(node.with_node((side,), lowered), axis=child.axis, cut=child.cut)
    return child.with_node((1 - side,), node.with_node((side,), child.children[1 - side]))


def propose(
    tree: Tree, box: np.ndarray, move: str, rng: np.random.Generator
) -> tuple[Tree, float] | None:
    """Return a proposed tree and the log of backward over forward density, or None if impossible.

    `grow` splits a leaf, and `prune` makes a twig a leaf. `change` moves a node's cut, and `swap`
    exchanges a node's cut with its parent's.
    """
    nodes = list(tree.nodes(box))
    eligible = {
        "grow": [(path, node, node_box) for path, node, node_box in nodes if not node.children],
        "prune": [(path, node, node_box) for path, node, node_box in nodes if _is_twig(node)],
        "change": [(path, node, node_box) for path, node, node_box in nodes if node.children],
        "swap": [(path, node, node_box) for path, node, node_box in nodes[1:] if node.children],
    }
    if not eligible[move]:
        return None
    path, node, node_box = eligible[move][rng.integers(len(eligible[move]))]
    side = int(rng.integers(2))
    axis = int(rng.integers(box.shape[1]))
    leaf_count = len(eligible["grow"])
    if move == "grow":
        noise = rng.standard_normal(len(node.scores))
        new_leaf = Tree(noise if rng.random() < 0.5 else node.scores + _CHILD_SPREAD * noise)
        children = (new_leaf, node) if side else (node, new_leaf)
        split = Tree(node.scores, children, axis, cut=rng.uniform(*node_box[:, axis]))
        grown = tree.with_node(path, split)
        twig_count = sum(_is_twig(grown_node) for _, grown_node, _ in grown.nodes(box))
        return grown, math.log(leaf_count / twig_count) - _log_growth(split, node_box, side)
    if move == "prune":
        log_odds = math.log(len(eligible["prune"]) / (leaf_count - 1))
        pruned = tree.with_node(path, node.children[side])
        return pruned, log_odds + _log_growth(node, node_box, side)
    if move == "change":
        if rng.random() < 0.25:
            changed = replace(node, axis=axis, cut=rng.uniform(-0.5, 0.5))
        else:
            shift = rng.standard_normal() * 10 ** rng.uniform(-2, -0.7)
            changed = replace(node, cut=node.cut + shift)
        return tree.with_node(path, changed), 0.0
    parent_path = path[:-1]
    parent = next(candidate for its_path, candidate, _ in nodes if its_path == parent_path)
    return tree.with_node(parent_path, _swapped(parent, side=path[-1])), 0.0
