"""The errors that an inversion works with."""

from geoinv.data.error_sizes import Errors, Sizes, with_sizes
from geoinv.inversion.error_fit import fit_errors
from geoinv.roles.method import Method
from geoinv.roles.problem import Evaluator, State


class ErrorsInUse:
    """Gives an evaluator the errors that were fitted to the data, or else those stated."""

    def __init__(self, evaluator: Evaluator, method: Method) -> None:
        self._evaluator, self._stated, self._options = (
            evaluator,
            evaluator.given.observations,
            evaluator.given.errors,
        )
        self._exact_tails, self._in_use = method.uses_likelihood, False

    def fit(self, seed: int) -> State | None:
        """A method that needs Gaussian errors has wider ones fitted to any wild readings."""
        options = self._options
        needed = options.estimate or (options.degrees_of_freedom and not self._exact_tails)
        return vars(fit_errors(self._evaluator, options, seed)) if needed else None

    def use(self, fitted: State | None) -> None:
        if self._in_use or self._options == Errors():
            return
        data, tails = self._stated, self._options.degrees_of_freedom
        if fitted:
            widening = None if self._exact_tails else fitted["widening"]
            data = with_sizes(
                data, Sizes(**fitted["sizes"]), fitted["curves"].cpu().numpy(), widening
            )
        self._evaluator.use(data.with_tails(tails if self._exact_tails else None))
        self._in_use = True
