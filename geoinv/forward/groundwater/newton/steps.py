"""The time steps that answer some requests, and the rows of each term that hold in them.

State 0 is the initial heads, and state `n + 1` is the end of step `n`. Each step follows an earlier
state. So all pumping tests are one list of steps, in which each test begins again from the start.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.clock import Moments, Phase
from geoinv.forward.groundwater.newton.balance import Coefficients, StepRows
from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.forward.groundwater.observe.sites import distinct
from geoinv.forward.groundwater.packages.fixed_head import FixedHeadTerm
from geoinv.forward.groundwater.solving import Request
from geoinv.forward.groundwater.system import MemberValues, System, TermRows


class _SteppedTerm:
    """One term's active rows in all steps. Steps in which nothing changes share theirs.

    Attributes:
        spans: for each step, the slice of the rows that holds in it.
        unknowns: `(end, row)`, as an array; `ends` is the same as a tensor.
    """

    def __init__(self, system: System, layout: Layout, number: int, moments: Moments) -> None:
        self.term = term = system.terms[number]
        spans, scheduled = system.rows_in_force(term, moments)
        first_steps, row_set = distinct(spans[:, 0], spans[:, 1], scheduled)
        active = np.flatnonzero(system.active_rows(term))
        sets = [active[slice(*active.searchsorted(spans[step]))] for step in first_steps]
        sizes = [len(each) for each in sets]
        starts = np.cumsum([0, *sizes]).tolist()
        self.spans = [slice(starts[index], starts[index + 1]) for index in row_set]
        rows = np.concatenate([active[:0], *sets])
        values = np.repeat(scheduled[first_steps], sizes)
        self.rows = TermRows(system, number, rows, values, layout.device)
        nodes = [ends[rows] for ends in (term.nodes, term.others) if ends is not None]
        self.unknowns = layout.unknown[np.stack(nodes)]
        self.ends = layout.tensor(self.unknowns)
        self.links = None if term.others is None else layout.tensor(layout.term_links[number][rows])


class StepList:
    """The steps that some requests need, in the order in which they are solved.

    Attributes:
        moments: at the end of each step.
        lengths: of each step, in s; infinite for a steady one.
        previous: the state that each step follows.
        guesses: for each step, the head from which it is sought; None for that state's heads.
        fixed: for each step, bool `(unknown, 1)`; the same tensor while they stay the same.
        readouts: by state, where its heads go in a solution, and which unknowns they are.
        entries: how many heads a solution has.
        start: the initial heads, `(unknown, 1)`.
    """

    def __init__(self, system: System, layout: Layout, requests: Sequence[Request]) -> None:
        self.layout, self._system = layout, system
        self.start = layout.tensor(system.start[layout.nodes, None])
        self._list_steps(requests)
        self._terms = [
            _SteppedTerm(system, layout, number, self.moments)
            for number in range(len(system.terms))
        ]
        self.fixed: list[Tensor] = []
        before = None
        for step in range(len(self)):
            fixed = np.isin(layout.nodes, system.fixed_nodes(self.moments.step[step]))
            unchanged = before is not None and (fixed == before).all()
            self.fixed.append(self.fixed[-1] if unchanged else layout.tensor(fixed[:, None]))
            before = fixed
        for step in np.flatnonzero(np.isinf(self.lengths)).tolist():
            self._check_steady_state(step)

    def __len__(self) -> int:
        return len(self.previous)

    def _list_steps(self, requests: Sequence[Request]) -> None:
        system, clock = self._system, self._system.clock
        moments = [Moments.of(np.empty(0, int), "")]
        self.lengths: list[float] = []
        self.previous: list[int] = []
        self.guesses: list[float | None] = []

        def add_steady_step(phase: Phase, test: str) -> int:
            moments.append(Moments.of([phase], test))
            self.lengths.append(np.inf)
            self.previous.append(0)
            self.guesses.append(system.steady_guess)
            return len(self)

        first_state = 0
        if clock.settles_first and any(request.phase != Phase.STEADY for request in requests):
            first_state = add_steady_step(Phase.SETTLED, "")
        self.readouts: dict[int, tuple[slice, Tensor]] = {}
        self.entries = 0
        for request in requests:
            if request.phase == Phase.TIMED:
                assert clock.steps is not None
                count = int(request.moments.step.max()) + 1
                states = (len(self) + 1 + request.moments.step).tolist()
                ends = clock.step_ends[1 : count + 1]
                moments.append(Moments.of(Phase.TIMED, request.test, np.arange(count), ends))
                steady = False if clock.steady is None else clock.steady
                self.lengths += np.where(steady, np.inf, clock.steps)[:count].tolist()
                self.guesses += [None] * count
                self.previous += [first_state, *range(len(self) + 1, len(self) + count)]
            elif request.phase == Phase.STEADY:
                states = [add_steady_step(Phase.STEADY, request.test)]
            else:
                states = [first_state]
            unknowns = self.layout.tensor(self.layout.unknown[request.nodes])
            for state in states:
                self.readouts[state] = slice(self.entries, self.entries + len(unknowns)), unknowns
                self.entries += len(unknowns)
        self.moments = Moments(*map(np.concatenate, zip(*moments, strict=True)))

    def _check_steady_state(self, step: int) -> None:
        """Refuse a steady step in which nothing holds some cells, unless they are at rest."""
        pieces = self.layout.pieces
        held, disturbed = np.zeros((2, pieces.max() + 1), bool)
        if self.guesses[step] is None:
            start = self._system.start[self.layout.nodes]
            first_of_piece = np.unique(pieces, return_index=True)[1]
            disturbed[pieces[start != start[first_of_piece][pieces]]] = True
        else:
            # A guess is no head of the user's, so it must not come out as the answer.
            disturbed[:] = True
        for stepped in self._terms:
            if stepped.term.others is None:
                (held if stepped.term.holds_heads else disturbed)[
                    pieces[stepped.unknowns[0, stepped.spans[step]]]
                ] = True
        loose = (disturbed & ~held)[pieces] & (self.layout.nodes < self._system.mesh.size)
        if loose.any():
            raise InputError(
                f"Time step {self.moments.step[step] + 1} has no single steady state: "
                f"{loose.sum()} cell(s) are joined to no fixed head, general head, river, drain or "
                "evapotranspiration. Give them one, or make them inactive."
            )

    def coefficients(self, values: MemberValues) -> Coefficients:
        """Return the coefficients of a batch's equations. Autograd passes through them."""
        layout, system = self.layout, self._system
        nodes = layout.tensor(layout.nodes)
        elastic, drainable = (
            each[nodes] * layout.shapes.volume for each in system.capacities(values)
        )
        leakances = system.leakances(values)
        faces = [group.coefficients(values, leakances) for group in layout.groups]
        return Coefficients(
            elastic, drainable, faces, [t.rows.coefficients(values) for t in self._terms]
        )

    def rows(self, step: int, coefficients: Coefficients) -> tuple[list[StepRows], list[StepRows]]:
        """Return the rows that hold in a step: those of flows, and those of fixed heads."""
        flows, fixed = list[StepRows](), list[StepRows]()
        for number, stepped in enumerate(self._terms):
            span = stepped.spans[step]
            if span.stop > span.start:
                links = None if stepped.links is None else stepped.links[span]
                values = coefficients.terms[number][:, span]
                rows = StepRows(stepped.term, number, span, stepped.ends[:, span], links, values)
                (fixed if isinstance(stepped.term, FixedHeadTerm) else flows).append(rows)
        return flows, fixed
