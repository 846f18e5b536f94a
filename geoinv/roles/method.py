"""The interface between a method of inversion and the loop that runs it.

The loop calls `start`, then `step` until `progress` is 1, and then `result`, and can save the
state between any two steps. A method runs the forward model through an `Evaluator`, which counts
the runs. A "declared" method is one that has this whole interface; `declared_method` gives it to a
user's object.
"""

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
"""Figures by name that describe one step, such as its `misfit`."""

# The names of the stored variables by which rival models are ranked, whatever the method.
EVIDENCE = "log_evidence"  # `(stage, repeat)`
EVIDENCE_TEMPERATURE = "stage_temperature"  # `(stage,)`


class Method:
    """The base class of methods of inversion, such as ESMDA.

    A method is a frozen dataclass of settings. All that changes is in its state, so a run can
    resume at any step. It must have `start`, `step`, `planned_runs`, `progress` and `result`.

    Attributes:
        state_type: a frozen dataclass of tensors, plain values and further such dataclasses, or a
            union of them. A checkpoint holds its fields by name, so a released name must stay.
        score_meanings: the meaning of each score that only this method gives, for the report.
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
        """Its name in messages and checkpoints."""
        return type(self).__name__

    def settings(self) -> dict[str, Any]:
        """Return the settings that must be unchanged for a run to resume."""
        return asdict(self) if is_dataclass(self) else {}

    def check(self, problem: DeclaredProblem) -> None:
        """Refuse a problem that this method cannot solve, before any work."""

    def recast(self, problem: DeclaredProblem) -> DeclaredProblem:
        """Return the problem restated in the terms that this method works in."""
        return problem

    def held_members(self) -> int:
        """Return how many members' fields and predictions it surely holds in memory at once."""
        return 0

    def working_numbers(self, latent_size: int, observations: int) -> int:
        """Return how many float64 numbers it surely holds beside those of `held_members`."""
        return 0

    def start(self, evaluator: Evaluator, seed: int) -> tuple[Any, Diagnostics]:
        """Return the first state, usually made of draws from the prior, and its diagnostics."""
        raise NotImplementedError

    def prior_predicted(self, state: Any) -> Tensor:
        """Return the first state's predictions `(member, observation)`, to check the data by."""
        return state["prior_predicted"] if isinstance(state, dict) else state.prior_predicted

    def step(self, evaluator: Evaluator, state: Any) -> tuple[Any, Diagnostics]:
        """Return the next state, and diagnostics that include the members' median `misfit`."""
        raise NotImplementedError

    def planned_runs(self) -> int:
        """Return about how many forward runs it makes in all."""
        raise NotImplementedError

    def progress(self, state: Any) -> float:
        """Return the share of the work that is done; 1 when finished."""
        raise NotImplementedError

    def result(self, evaluator: Evaluator, state: Any) -> Outcome:
        """Return the prior and posterior ensembles that the state holds."""
        raise NotImplementedError

    def figures(self, posterior: "xr.Dataset", maps: MapDrawer | None) -> Iterable[Section]:
        """Return this method's sections of the report. `maps` is given for `(z, y, x)` fields.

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
    """An adapter that uses what a user's object has, and the defaults of `Method` for the rest."""

    def __init__(self, method: Any) -> None:
        self._user_method = method
        for name in vars(Method).keys() - vars(_UsersMethod).keys():
            if not name.startswith("_") and hasattr(method, name):
                setattr(self, name, getattr(method, name))

    @property
    def class_name(self) -> str:
        return type(self._user_method).__name__

    def settings(self) -> dict[str, Any]:
        return Method.settings(self._user_method)


def declared_method(method: Any) -> Method:
    """Return a declared method as it is, and any other object checked and wrapped as one."""
    if isinstance(method, Method):
        return method
    if hasattr(method, "propose"):
        raise PairingError(f"{type(method).__name__} searches parameters. Use calibrate with it.")
    if not hasattr(method, "start") or isinstance(method, type):
        raise InputError(f"The method must be one such as geoinv.ESMDA(), not {method!r}.")
    if missing := [name for name in ("step", "progress", "result") if not hasattr(method, name)]:
        raise InputError(f"The method {type(method).__name__} needs {' and '.join(missing)}.")
    return _UsersMethod(method)
