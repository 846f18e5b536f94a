"""The declared role of a method of inversion."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, is_dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor

from geoinv.core.exceptions import InputError, PairingError
from geoinv.roles.drawing import MapDrawer, Section
from geoinv.roles.problem import DeclaredProblem, Evaluator, Outcome

if TYPE_CHECKING:
    import xarray as xr

Diagnostics = dict[str, float]

EVIDENCE, EVIDENCE_TEMPERATURE = "log_evidence", "stage_temperature"
"""The variables `(stage, repeat)` and `(stage,)` by which any method's results are ranked."""


class Method:
    """A frozen dataclass of settings. All that changes is in the state, so any step can resume.

    A method must have `start`, `step`, `planned_runs`, `progress` and `result`.

    Attributes:
        state_type: a frozen dataclass of tensors, plain values and further such dataclasses, or a
            union of them. A checkpoint holds its fields by name, so a released name must stay.
        score_meanings: of its own scores, for the report.
        gives_evidence: whether its outcome has `EVIDENCE` and `EVIDENCE_TEMPERATURE`.
        uses_proxy: whether it runs the problem's proxy, so that a case must build one.
        uses_likelihood: whether it meets the data only through the error model's `log_fit` and
            `slope`. Any other is refused data that are not Gaussian readings.
    """

    state_type: ClassVar[Any] = dict
    score_meanings: ClassVar[Mapping[str, str]] = {}
    gives_evidence: ClassVar[bool] = False
    uses_proxy: ClassVar[bool] = False
    uses_likelihood: ClassVar[bool] = False

    @property
    def class_name(self) -> str:
        """For messages and checkpoints."""
        return type(self).__name__

    def settings(self) -> dict[str, Any]:
        """What must be the same for a run to resume."""
        return asdict(self) if is_dataclass(self) else {}

    def check(self, problem: DeclaredProblem) -> None:
        """Refuse a problem that this method cannot solve, before any work."""

    def recast(self, problem: DeclaredProblem) -> DeclaredProblem:
        """The problem in the terms that it works in."""
        return problem

    def held_members(self) -> int:
        """How many fields and predictions it surely holds at once."""
        return 0

    def start(self, evaluator: Evaluator, seed: int) -> tuple[Any, Diagnostics]:
        raise NotImplementedError

    def prior_predicted(self, state: Any) -> Tensor:
        """`(member, observation)` in the first state, against which the data are checked."""
        return state["prior_predicted"] if isinstance(state, dict) else state.prior_predicted

    def step(self, evaluator: Evaluator, state: Any) -> tuple[Any, Diagnostics]:
        """The next state, and diagnostics that include the members' median `misfit`."""
        raise NotImplementedError

    def planned_runs(self) -> int:
        """About how many forward runs it makes."""
        raise NotImplementedError

    def progress(self, state: Any) -> float:
        """The share of the work done; 1 when finished."""
        raise NotImplementedError

    def result(self, evaluator: Evaluator, state: Any) -> Outcome:
        raise NotImplementedError

    def figures(self, posterior: "xr.Dataset", maps: MapDrawer | None) -> Iterable[Section]:
        """Its own sections of the report, with `maps` if the fields are `(z, y, x)`.

        Matplotlib is slow to load, so import it only here.
        """
        return ()


def check_likelihood(method: Method, problem: DeclaredProblem) -> None:
    """Refuse detection limits to a method that would take them for readings."""
    data = problem.observations
    if data.below_limit.any() and not method.uses_likelihood:
        row = data.below_limit.argmax()
        raise PairingError(
            f"{method.class_name} cannot use detection limits, and the data have "
            f"{data.below_limit.sum()}. {data.labels()[row]} is the first, <{data.value[row]:g}. "
            "Use method=smc, dream, hmc or popex, which go by the likelihood."
        )


class _UsersMethod(Method):
    def __init__(self, given: Any) -> None:
        self._given = given
        for name in vars(Method).keys() - vars(_UsersMethod).keys():
            if not name.startswith("_") and hasattr(given, name):
                setattr(self, name, getattr(given, name))

    @property
    def class_name(self) -> str:
        return type(self._given).__name__

    def settings(self) -> dict[str, Any]:
        return Method.settings(self._given)


def declared_method(method: Any) -> Method:
    """A declared method as it is, and any other checked and wrapped."""
    if isinstance(method, Method):
        return method
    if hasattr(method, "propose"):
        raise PairingError(f"{type(method).__name__} searches parameters. Use calibrate with it.")
    if not hasattr(method, "start") or isinstance(method, type):
        raise InputError(f"The method must be one such as geoinv.ESMDA(), not {method!r}.")
    if lacking := [name for name in ("step", "progress", "result") if not hasattr(method, name)]:
        raise InputError(f"The method {type(method).__name__} needs {' and '.join(lacking)}.")
    return _UsersMethod(method)
