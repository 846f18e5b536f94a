"""Choosing the observation errors that an inversion works with.

By default they are the Gaussian errors that the observations state. A problem's `Errors` may ask
for two things more: to `estimate` the sizes of the errors from the data, and to give them the heavy
tails of Student's t, with so many `degrees_of_freedom`. A method that evaluates the likelihood can
use those tails exactly. One that needs Gaussian errors gets wider ones at any outliers instead.
"""

from geoinv.data.error_sizes import Errors, Sizes, with_sizes
from geoinv.inversion.error_fit import fit_errors
from geoinv.roles.method import Method
from geoinv.roles.problem import Evaluator, State


class ErrorsInUse:
    """Gives an evaluator the errors that were fitted to the data, or else those stated.

    `fit` and `apply` are separate, so that a resumed run can apply the fit in its checkpoint.
    """

    def __init__(self, evaluator: Evaluator, method: Method) -> None:
        self._evaluator = evaluator
        self._stated_observations = evaluator.given.observations
        self._options = evaluator.given.errors
        self._has_exact_tails = method.uses_likelihood
        self._is_applied = False

    def fit(self, seed: int) -> State | None:
        """Fit the errors to the data, which takes forward runs; return None if there is no need.

        The fit has the errors' `sizes`, the `widening` of each reading's noise variance that
        stands in for heavy tails, and the fitted `curves`, of which relative errors are shares.
        """
        options = self._options
        needs_widening = options.degrees_of_freedom and not self._has_exact_tails
        if options.estimate or needs_widening:
            return vars(fit_errors(self._evaluator, options, seed))
        return None

    def apply(self, error_fit: State | None) -> None:
        """Make the evaluator use these errors, as `fit` returned them. Later calls do nothing."""
        if self._is_applied or self._options == Errors():
            return
        observations = self._stated_observations
        if error_fit:
            sizes = Sizes(**error_fit["sizes"])
            curves = error_fit["curves"].cpu().numpy()
            widening = None if self._has_exact_tails else error_fit["widening"]
            observations = with_sizes(observations, sizes, curves, widening)
        degrees_of_freedom = self._options.degrees_of_freedom if self._has_exact_tails else None
        self._evaluator.use(observations.with_tails(degrees_of_freedom))
        self._is_applied = True
