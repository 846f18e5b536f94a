"""The unknowns of a prior of facies: a displacement, then any fills' latents and parameters."""

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.forward.properties import FaciesProperties
from geoinv.forward.soft_edges import SoftEdges
from geoinv.inversion.rml.bending import Bending, Edges, Survey
from geoinv.inversion.rml.gauss_newton import Linearisation
from geoinv.inversion.rml.sensitivity import DifferentiatedModel, pulled_back
from geoinv.inversion.sampling.prior_moves import Particles
from geoinv.roles.parameters import WithParameters, score_counts
from geoinv.roles.problem import Evaluator

_NUDGE = 1.5


class BentFacies:
    """Members have their arrangement as `field`, and the draw of the rest as `centre`."""

    def __init__(
        self,
        evaluator: Evaluator,
        surveyed: Survey,
        sharpness: float,
        examples: Tensor | None = None,
    ) -> None:
        prior, forward = evaluator.given.prior, evaluator.given.forward
        self._codes = tuple(sorted(prior.unfilled.facies or ()))
        self._fills = [prior.fills[code] for code in self._codes] if prior.fills else []
        joined = evaluator.problem.prior
        self._joined = joined if isinstance(joined, WithParameters) else None
        self.bending, self._sharpness = Bending(self._codes, surveyed), sharpness
        self._sizes = [fill.latent_size for fill in self._fills]
        self._sizes.append(sum(score_counts(forward.uncertain)))
        self._bends = self.bending.displacements.size
        self.size = self._bends + sum(self._sizes)
        self._soft = None
        # A subclass may vary within a facies, which soft edges would not know.
        if (
            forward.sees_only_properties
            and forward.swaps_properties
            and type(forward.properties) is FaciesProperties
        ):
            self._soft = SoftEdges(forward.properties, self._codes)
            forward = forward.with_properties(self._soft)
        self.model = DifferentiatedModel(evaluator, forward, examples)
        self.threaded = self.model.threaded

    def centres(self, keys: Tensor) -> Tensor:
        return random.normal(random.derive(keys, "centre"), sum(self._sizes))

    def nudged(self, offsets: Tensor, noise: Tensor) -> Tensor:
        """With the edges moved by a fraction of a cell; `noise` is standard normal."""
        bends = torch.arange(self.size, device=noise.device) < self._bends
        return offsets + bends * noise * (_NUDGE / self.bending.mean_thickness)

    def _rest(self, members: Particles, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The fills' latents and the parameters' scores."""
        rest = members["centre"] + offsets[:, self._bends :]
        fills, scores = rest.tensor_split([sum(self._sizes[:-1])], dim=1)
        return fills, scores

    def _values(self, edges: Edges, latents: Tensor) -> tuple[Tensor, Tensor]:
        """What each cell would hold if it were wholly of its first facies, or of its second."""
        if not self._fills:
            codes = edges.share.new_tensor(self._codes)
            return codes[edges.first], codes[edges.second]
        keys = torch.zeros(len(latents), dtype=torch.long, device=latents.device)
        pairs = zip(self._fills, latents.split(self._sizes[:-1], dim=1), strict=True)
        fills = torch.stack([fill.decode(own, keys).float() for fill, own in pairs])
        return fills.gather(0, edges.first[None])[0], fills.gather(0, edges.second[None])[0]

    def _ends(self, edges: Edges, latents: Tensor) -> tuple[Tensor, Tensor]:
        """The same in the terms of `model`."""
        if self._soft:
            return self._soft.ends(edges.first, edges.second)
        return self._values(edges, latents)

    def _joined_with(self, fields: Tensor, scores: Tensor) -> Tensor:
        fields = fields.masked_fill(self.bending.inactive, torch.nan)
        return self._joined.join(fields, scores) if self._joined else fields

    def edges(self, members: Particles, offsets: Tensor, sharpness: float | None = None) -> Edges:
        displacement = self.bending.displacements(offsets[:, : self._bends])
        return self.bending.edges(members["field"], displacement, sharpness or self._sharpness)

    def mixed(self, members: Particles, offsets: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """The inputs of `model`, and their derivatives by the edges' shares."""
        latents, scores = self._rest(members, offsets)
        first, second = self._ends(edges, latents)
        return self._joined_with(first.lerp(second, edges.share), scores), second - first

    def whole(self, members: Particles, offsets: Tensor, edges: Edges) -> Tensor:
        """The inputs of the problem's own forward model, with one facies in each cell."""
        latents, scores = self._rest(members, offsets)
        first, second = self._values(edges, latents)
        return self._joined_with(second.where(edges.share > 0.5, first), scores)

    def unbent(self, members: Particles) -> Tensor:
        """The same for the members as they were drawn."""
        offsets = members["centre"].new_zeros(len(members["centre"]), self.size)
        return self.whole(members, offsets, self.edges(members, offsets))

    def inputs(self, members: Particles, offsets: Tensor) -> Tensor:
        return self.mixed(members, offsets, self.edges(members, offsets))[0]

    def linearisation(self, members: Particles, offsets: Tensor) -> Linearisation:
        displacements, (latents, scores) = self.bending.displacements, self._rest(members, offsets)
        moved = displacements(offsets[:, : self._bends]).requires_grad_()
        latents = latents.detach().requires_grad_(bool(self._fills))
        with torch.enable_grad():
            edges = self.bending.edges(members["field"], moved, self._sharpness)
            first, second = self._ends(edges, latents)
            fields = first.lerp(second, edges.share.detach())
        span = (second - first).detach().nan_to_num(0.0)
        slopes, cells = torch.autograd.grad(edges.share, moved, span)[0], span[0].numel()

        def pull_back(rows: Tensor) -> Tensor:
            parts = [displacements.pull_back(rows[:, :cells], slopes)]
            if self._fills:
                parts.append(pulled_back(fields, latents, rows[:, :cells]))
            return torch.cat([*parts, rows[:, cells:]], dim=1)

        changing = None if self._fills else (slopes != 0).any(1).view_as(span)
        return Linearisation(self._joined_with(fields.detach(), scores), changing, pull_back)
