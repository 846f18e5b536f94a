"""Give a model of facies continuous unknowns, so that Gauss–Newton steps can fit it to data.

Facies codes have no derivatives. Randomised maximum likelihood (RML) therefore *bends* each
member's arrangement of facies by a smooth displacement, and gives the bodies *soft edges*: a cell
on an edge mixes two facies, in shares that vary smoothly with the displacement.

A member's unknowns are its `offsets`, in prior standard deviations. In order, they change:

1. the displacement;
2. the latents of any *fills*, which are continuous random fields within each facies;
3. the *scores* of any uncertain parameters.

Latents and scores are the standard normal numbers from which fills and parameters are made.
"""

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

_NUDGE = 1.5  # Over the bodies' thickness in cells, it is the standard deviation of a nudge.


class BentFacies:
    """The map from members' `offsets`, `(member, size)`, to the inputs of a forward model.

    The methods take `members`, a dictionary of tensors. Its `field` is each member's arrangement of
    facies `(member, z, y, x)`, and its `centre` the draw of the latents and scores.

    Args:
        surveyed: the bodies' thickness and the cells that may not change, from draws of the prior.
        sharpness: how steeply the shares change across an edge.
        examples: predictions of the prior, which make the Jacobians of long series cheaper.

    Attributes:
        bending: makes displacements, and the soft edges that result from them.
        size: the number of unknowns of each member.
        model: the forward model for fields with soft edges.
        threaded: whether batches of members may be worked on in several threads at once.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        surveyed: Survey,
        sharpness: float,
        examples: Tensor | None = None,
    ) -> None:
        prior = evaluator.given.prior
        forward = evaluator.given.forward
        self._codes = tuple(sorted(prior.unfilled.facies or ()))
        self._fills = [prior.fills[code] for code in self._codes] if prior.fills else []
        joint_prior = evaluator.problem.prior
        self._joint_prior = joint_prior if isinstance(joint_prior, WithParameters) else None
        self.bending = Bending(self._codes, surveyed)
        self._sharpness = sharpness
        self._latent_sizes = [fill.latent_size for fill in self._fills]
        self._centre_size = sum(self._latent_sizes) + sum(score_counts(forward.uncertain))
        self._displacement_size = self.bending.displacements.size
        self.size = self._displacement_size + self._centre_size
        # Where it can, a cell on an edge mixes its facies' properties, and not the field's values.
        self._soft_properties = None
        # A subclass of `FaciesProperties` may vary within a facies, which `SoftEdges` would miss.
        if (
            forward.sees_only_properties
            and forward.swaps_properties
            and type(forward.properties) is FaciesProperties
        ):
            self._soft_properties = SoftEdges(forward.properties, self._codes)
            forward = forward.with_properties(self._soft_properties)
        self.model = DifferentiatedModel(evaluator, forward, examples)
        self.threaded = self.model.threaded

    def centres(self, keys: Tensor) -> Tensor:
        """Draw each member's latents and scores from its random key, as `(member, number)`."""
        return random.normal(random.derive(keys, "centre"), self._centre_size)

    def nudged(self, offsets: Tensor, noise: Tensor) -> Tensor:
        """Return offsets that move the edges by a fraction of a cell, for standard normal noise."""
        is_displacement = torch.arange(self.size, device=noise.device) < self._displacement_size
        return offsets + is_displacement * noise * (_NUDGE / self.bending.mean_thickness)

    def _latents_and_scores(self, members: Particles, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fills' latents and the parameters' scores, both moved by the offsets."""
        moved = members["centre"] + offsets[:, self._displacement_size :]
        latents, scores = moved.tensor_split([sum(self._latent_sizes)], dim=1)
        return latents, scores

    def _pure_values(self, edges: Edges, latents: Tensor) -> tuple[Tensor, Tensor]:
        """Return what each cell would hold if it were all of its first facies, or of its second.

        That is the facies' code, or the value of its fill. Both are `(member, z, y, x)`.
        """
        if not self._fills:
            codes = edges.share.new_tensor(self._codes)
            return codes[edges.first], codes[edges.second]
        keys = torch.zeros(len(latents), dtype=torch.long, device=latents.device)
        pairs = zip(self._fills, latents.split(self._latent_sizes, dim=1), strict=True)
        fills = torch.stack([fill.decode(latent, keys).float() for fill, latent in pairs])
        return fills.gather(0, edges.first[None])[0], fills.gather(0, edges.second[None])[0]

    def _pure_model_values(self, edges: Edges, latents: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values that `model` reads as all of a cell's first facies, or its second."""
        if self._soft_properties:
            return self._soft_properties.ends(edges.first, edges.second)
        return self._pure_values(edges, latents)

    def _as_inputs(self, fields: Tensor, scores: Tensor) -> Tensor:
        """Return the fields with NaN in inactive cells, joined with any parameters' scores."""
        fields = fields.masked_fill(self.bending.inactive, torch.nan)
        return self._joint_prior.join(fields, scores) if self._joint_prior else fields

    def edges(self, members: Particles, offsets: Tensor, sharpness: float | None = None) -> Edges:
        """Bend the members, and return each cell's two facies and the share of the second."""
        displacement = self.bending.displacements(offsets[:, : self._displacement_size])
        return self.bending.edges(members["field"], displacement, sharpness or self._sharpness)

    def mixed(self, members: Particles, offsets: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """Return the inputs of `model` for these edges, and each cell's derivative by its share."""
        latents, scores = self._latents_and_scores(members, offsets)
        first, second = self._pure_model_values(edges, latents)
        return self._as_inputs(first.lerp(second, edges.share), scores), second - first

    def whole(self, members: Particles, offsets: Tensor, edges: Edges) -> Tensor:
        """Return inputs for the problem's own forward model, with each cell's main facies alone."""
        latents, scores = self._latents_and_scores(members, offsets)
        first, second = self._pure_values(edges, latents)
        return self._as_inputs(second.where(edges.share > 0.5, first), scores)

    def unbent(self, members: Particles) -> Tensor:
        """Return inputs for the problem's own forward model, with the members as first drawn."""
        offsets = members["centre"].new_zeros(len(members["centre"]), self.size)
        return self.whole(members, offsets, self.edges(members, offsets))

    def inputs(self, members: Particles, offsets: Tensor) -> Tensor:
        """Return the inputs of `model`: the bent members, with soft edges."""
        return self.mixed(members, offsets, self.edges(members, offsets))[0]

    def linearisation(self, members: Particles, offsets: Tensor) -> Linearisation:
        """Return the inputs of `model`, with the chain rule from them back to the offsets."""
        displacements = self.bending.displacements
        latents, scores = self._latents_and_scores(members, offsets)
        displacement = displacements(offsets[:, : self._displacement_size]).requires_grad_()
        latents = latents.detach().requires_grad_(bool(self._fills))
        with torch.enable_grad():
            edges = self.bending.edges(members["field"], displacement, self._sharpness)
            first, second = self._pure_model_values(edges, latents)
            fields = first.lerp(second, edges.share.detach())
        contrast = (second - first).detach().nan_to_num(0.0)
        # A cell's share depends only on its own displacement, so one backward pass serves all.
        by_displacement = torch.autograd.grad(edges.share, displacement, contrast)[0]
        cell_count = contrast[0].numel()

        def pull_back(rows: Tensor) -> Tensor:
            """Turn derivatives `(member, input, row)` into `(member, unknown, row)`."""
            by_cells = rows[:, :cell_count]
            by_scores = rows[:, cell_count:]
            blocks = [displacements.pull_back(by_cells, by_displacement)]
            if self._fills:
                blocks.append(pulled_back(fields, latents, by_cells))
            return torch.cat([*blocks, by_scores], dim=1)

        # Without fills, only the cells on an edge can change.
        changing_cells = None if self._fills else (by_displacement != 0).any(1).view_as(contrast)
        return Linearisation(self._as_inputs(fields.detach(), scores), changing_cells, pull_back)
