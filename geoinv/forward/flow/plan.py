"""What a transient run needs that is the same for every member, sent to the device once."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.flow.aquifer import Aquifer
from geoinv.forward.flow.chebyshev import chebyshev_series
from geoinv.forward.flow.timeline import Timeline

_MARGIN = 0.1  # Derivatives lean on the late terms of a series, whose coefficients are small.


def well_source(unknown: np.ndarray, cells: Any, rates: Any, device: torch.device) -> Tensor:
    """`(unknown, 1)`. `unknown` numbers the grid's cells, with -1 for those that are not free."""
    inflow = np.bincount(unknown[cells], rates, unknown.max() + 1)
    return torch.tensor(inflow[:, None], device=device)


class TransientPlan:
    """
    Attributes:
        cells: flat indices of the cells whose heads are wanted; `free` and `outside` mark some.
        probes: the unknowns of those cells, and then of the wells.
        stresses: sources `(unknown, 1)`, each with its rate in every step.
        start: heads `(z, y, x, 1)`, or None for each member's steady state.
        at_rest: whether the start would stay as it is without the wells.
    """

    def __init__(
        self,
        aquifer: Aquifer,
        unknown: np.ndarray,
        device: torch.device,
        times: Any,
        steps: Any,
        cells: Any,
    ) -> None:
        def tensor(values: np.ndarray) -> Tensor:
            return torch.tensor(values, device=device)

        changes = [well.schedule()[:, 0] for well in aquifer.wells]
        self.timeline = Timeline(times, steps, np.concatenate([[0.0], *changes]), device)
        self.times, start = len(times), aquifer.initial_head
        wanted = np.arange(aquifer.grid.size) if cells is None else np.asarray(cells)
        # Heads change most at wells, so watching them guards against an early stop.
        watched = unknown[np.concatenate([wanted, aquifer.well_cells])]
        self.probes, self.free = tensor(watched.clip(0)), tensor(watched[: len(wanted)] >= 0)
        self.cells, self.outside = tensor(wanted), tensor(~aquifer.active.flat[wanted])
        self.stresses = [
            (well_source(unknown, own, peaks, device), tensor(pattern))
            for pattern, own, peaks in self._groups(aquifer)
        ]
        self.constant_rate = tensor(self.timeline.rates(np.array([[0.0, 1.0]])))
        if start is None:
            aquifer.check_has_steady_state()
        self.start = None if start is None else tensor(start[..., None])
        self._series: dict[float, list[Tensor]] = {}
        self.at_rest = start is None or not (
            np.ptp(start[aquifer.active]) or aquifer.recharge.any()
        )

    def series(self, accuracy: float) -> list[Tensor]:
        """For each source in the solver's order, its response as `chebyshev_series` gives it."""
        if accuracy not in self._series:
            rates = [pattern for _, pattern in self.stresses]
            rates += [] if self.at_rest else [self.constant_rate]
            self._series[accuracy] = chebyshev_series(self.timeline, rates, accuracy)
        return self._series[accuracy]

    def functions(self, accuracy: float) -> Tensor:
        """A few orthonormal functions `(time, function)` of which all derivatives are mixed."""
        constant = self.constant_rate.new_ones(self.times, 1)
        spans = [each / each.norm().clamp_min(1e-300) for each in self.series(accuracy)]
        spans += [constant / constant.norm()] if self.start is None or not spans else []
        functions, sizes, _ = torch.linalg.svd(torch.cat(spans, dim=1), full_matrices=False)
        return functions[:, : max(1, int((sizes > _MARGIN * accuracy * sizes[0]).sum()))]

    def _groups(self, aquifer: Aquifer) -> list[tuple[np.ndarray, list[int], list[float]]]:
        """Wells that change in proportion share one solution."""
        groups: dict[bytes, tuple[np.ndarray, list[int], list[float]]] = {}
        for well, cell in zip(aquifer.wells, aquifer.well_cells, strict=True):
            rates = self.timeline.rates(well.schedule())
            if peak := rates[np.abs(rates).argmax()]:
                pattern = np.round(rates / peak, 9) + 0.0
                _, cells, peaks = groups.setdefault(pattern.tobytes(), (pattern, [], []))
                cells.append(cell)
                peaks.append(peak)
        return list(groups.values())
