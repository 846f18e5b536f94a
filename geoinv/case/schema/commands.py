"""Declare the top-level keys of each command, such as `geoinv invert`.

Each attribute is a key. `Key(meaning, unit, ...)` holds its help text and the bounds on its
numbers. `@with_keys_of(X)` adds the keys that `X` declares among its own arguments, so a class with
no attributes here still has keys. A *field* is one geological model on the grid, and a *member* is
one field of an ensemble.

`SETTINGS`, at the end, gives each command's class. The classes share keys by inheritance:

    Output > Common > Geology > Measured > Fitting > Conditioning and Budgeted
"""

from typing import Annotated, Any, Literal

from geoinv.calibration.emulation import Emulation
from geoinv.case.schema.experiment import ExperimentKeys, StepKeys
from geoinv.case.schema.sections import Choice, Section, with_keys_of
from geoinv.core.settings import File, Key
from geoinv.data.differences import differences
from geoinv.data.error_sizes import Errors
from geoinv.io.tables.observations import read_observations
from geoinv.run.validation import MOST_FOLDS
from geoinv.training.settings import TrainingSettings

# Keys that several commands declare alike.
_Method = Annotated[Choice, Key("How the data are fitted.")]
_Members = Annotated[int, Key("How many fields to draw from the prior.", least=1)]
_FailedShare = Annotated[
    float, Key("Stop once more than this share of the forward runs has failed.", least=0, most=1)
]


class Output(Section):
    """The keys of every command: where its result goes."""

    output: Annotated[
        File | None,
        Key("A folder that holds no result yet. Null makes a new one under `outputs/`."),
    ] = None
    overwrite: Annotated[
        bool, Key("Replace that folder's result, once the new input is checked. Other files stay.")
    ] = False


class Common(Output):
    """The keys of every command that can read a case file."""

    case: Annotated[File | None, Key("A case file, or its folder. `geoinv init` writes one.")] = (
        None
    )
    training_image: Annotated[
        File | None,
        Key(
            "A grid file, `branching_channels`, `disjoint_channels` or `ellipses`. Null is the "
            "experiment's own, or else the first of those."
        ),
    ] = None
    seed: Annotated[int, Key("The same seed gives the same result.", least=0)] = 0
    device: Annotated[str, Key("`cpu`, `cuda` or `cuda:N`. `auto` is CUDA if there is a GPU.")] = (
        "auto"
    )


class Geology(Common):
    """The keys of the commands that need a site and a prior for its geology."""

    experiment: Annotated[ExperimentKeys, Key("The site: its grid, properties and boundaries.")]
    prior: Annotated[Choice, Key("What the geology may look like, before the data are used.")]
    hard_data: Annotated[
        File | None, Key("Points or borehole logs, which every field honours.")
    ] = None


class Simulate(Geology):
    """The keys of `geoinv simulate`, which draws fields from the prior."""

    members: _Members = 16


class Export(Geology):
    """The keys of `geoinv export`, which writes a member or an ensemble for other programs."""

    run: Annotated[
        File | None,
        Key("The output folder of `invert`, `rank` or `simulate`. Its experiment is used."),
    ] = None
    fields: Annotated[
        File | None,
        Key("Instead, a file of fields. With neither, a field is drawn from the prior."),
    ] = None
    member: Annotated[int, Key("Which one, counted from 0.", least=0)] = 0
    format: Annotated[
        Literal["modflow6", "gslib", "vtk", "geotiff", "geojson", "csv"],
        Key(
            "`modflow6` writes the folder `member_3`; for a run of `forward=external`, that is "
            "the program's own folder with the member's values. `csv` writes a run's whole "
            "ensemble. `gslib`, `vtk` and `geotiff` write "
            "`member_3.*` and, for a `run`, `summary.*` with the probabilities or moments. "
            "`geojson` writes a run's `capture_zone.geojson`."
        ),
    ] = "modflow6"
    time_steps: Annotated[
        StepKeys | None, Key("For `modflow6`, other time steps than the experiment's.")
    ] = None
    steady: Annotated[bool, Key("For `modflow6`, write a steady model.")] = False


@with_keys_of(read_observations)
class TableKeys(Section):
    """`table`: how to read the table of observations, and values for columns that it lacks."""


@with_keys_of(differences)
class DifferenceKeys(Section):
    """`differences`: which readings to subtract from which, to fit differences of heads."""


class Measured(Geology):
    """The keys of the commands that run a forward model to predict readings."""

    forward: Annotated[Choice, Key("The model that predicts the readings from a field.")]
    observations: Annotated[
        File | list[File] | None,
        Key(
            "A table of readings or a logger's export; or a folder or a list of them. Null is the "
            "experiment's network, read in a synthetic truth."
        ),
    ] = None
    table: Annotated[TableKeys | None, Key("What that table leaves unsaid.")] = TableKeys()
    forecasts: Annotated[
        File | list[File] | None,
        Key("A table like the observations', with no values: the rows to forecast."),
    ] = None
    candidates: Annotated[
        int | File | None,
        Key(
            "Readings that could be taken next, to rank by their worth: a table like the "
            "forecasts', or about how many places to spread over the aquifer.",
            least=1,
            most=10_000,
        ),
    ] = None
    differences: Annotated[
        Literal["times", "layers"] | DifferenceKeys | None,
        Key("Fit the differences between `times` or between `layers`, in place of the heads."),
    ] = None


class Forward(Measured):
    """The keys of `geoinv forward`, which predicts the readings without fitting them."""

    fields: Annotated[File | None, Key("A file of fields. Null draws them from the prior.")] = None
    members: _Members = 16


@with_keys_of(Errors)
class ErrorKeys(Section):
    """`errors`: how the sizes of the readings' errors are estimated and balanced."""


class Fitting(Measured):
    """The keys of the commands that compare predictions with observed values."""

    errors: Annotated[ErrorKeys, Key("What is unknown about the errors of the readings.")] = (
        ErrorKeys()
    )
    truth: Annotated[
        File | None,
        Key("A grid file to score against. Without `observations`, it also gives the readings."),
    ] = None
    correlation_time: Annotated[
        float, Key("Errors in one series stay alike for about so long.", "s", least=0)
    ] = 0
    max_failed_share: _FailedShare = 0.5
    doubts: Annotated[
        list[str] | None,
        Key(
            "Open questions about the input, such as `geoinv init` writes. The report lists them, "
            "and is not green until they are deleted."
        ),
    ] = None
    notices: Annotated[
        list[str] | None, Key("Remarks on the input that the report lists, and does not grade.")
    ] = None


class Budgeted(Fitting):
    """The keys of the commands that can stop at a limit on time or on forward runs."""

    max_minutes: Annotated[
        float | None,
        Key("Stop then, and write the result so far. `resume` gets the budget anew.", above=0),
    ] = None
    max_forward_runs: Annotated[
        int | None, Key("Likewise, after so many forward runs.", least=1)
    ] = None


class Conditioning(Fitting):
    """The keys of the commands that condition the prior's fields on data by an inversion."""

    method: _Method
    head_map: Annotated[
        File | None, Key("Instead of `observations`, a grid file of steady heads, for CMM.")
    ] = None
    proxy: Annotated[
        str | dict[str, Any] | None,
        Key("ProKSI's cheap model: one of the experiment's `proxies`, or changes to `forward`."),
    ] = None


class Invert(Conditioning, Budgeted):
    """The keys of `geoinv invert`, which finds fields that fit the data, and of `geoinv check`."""

    hold_out: Annotated[
        str | int | float | list[str] | None,
        Key(
            "A test, a well or a group, or a list of them, whose readings are predicted but not "
            "fitted. Where they share a name, write `well:NAME` or `group:NAME`."
        ),
    ] = None
    snapshots: Annotated[
        int,
        Key(
            "How often to score the result so far, for comparisons; 8 in a multirun. The forward "
            "runs that this takes are not counted.",
            least=0,
        ),
    ] = 0


class Validate(Conditioning):
    """The keys of `geoinv validate`, which cross-validates by leaving out tests or wells."""

    folds: Annotated[
        int,
        Key(
            "The most inversions. With more tests or wells, several are left out together.", least=2
        ),
    ] = MOST_FOLDS


class Rank(Fitting):
    """The keys of `geoinv rank`, which ranks training images by how well they explain the data."""

    method: _Method
    training_image: Annotated[
        Any, Key("The images to rank, as `A,B,C`.", written=File | list[File] | None)
    ] = "branching_channels,disjoint_channels,ellipses"
    folds: Annotated[
        int | None, Key("Groups of boreholes that are held out in turn; null for none.", least=2)
    ] = 5
    members: Annotated[int, Key("Fields simulated for each fold.", least=2)] = 32

    def inversion(self, image: str) -> Invert:
        """Return the settings of an inversion with one of the training images."""
        shared_keys = {name: value for name, value in self if name in Invert.model_fields}
        return Invert.model_validate(shared_keys | {"training_image": image})


class StudyKeys(Budgeted):
    """The keys that `calibrate` and `emulate` share. Both vary named parameters, not fields."""

    fields: Annotated[
        File | None, Key("The geology. If the file holds several, choosing one is a parameter.")
    ] = None
    max_failed_share: _FailedShare = 0.9


class Calibrate(StudyKeys):
    """The keys of `geoinv calibrate`, which searches for the parameters that fit best."""

    method: _Method


@with_keys_of(Emulation)
class EmulationKeys(Section):
    """`emulation`: the design of the forward runs, and the kind of emulator."""


class Emulate(StudyKeys):
    """The keys of `geoinv emulate`, which fits a cheap statistical model to forward runs."""

    emulation: Annotated[EmulationKeys, Key("The runs to make, and the emulator to fit.")] = (
        EmulationKeys()
    )


@with_keys_of(TrainingSettings)
class TrainerKeys(Section):
    """`trainer`: the architecture of the GAN and the settings of its training."""


class Train(Common):
    """The keys of `geoinv train`, which trains a GAN on a training image."""

    trainer: Annotated[TrainerKeys, Key("The networks, and how they are trained.")]
    warm_start: Annotated[
        File | None, Key("The output folder of an earlier training, to start from.")
    ] = None


# The class that holds each command's settings.
SETTINGS: dict[str, type[Output]] = {
    "invert": Invert,
    "calibrate": Calibrate,
    "emulate": Emulate,
    "validate": Validate,
    "rank": Rank,
    "simulate": Simulate,
    "forward": Forward,
    "export": Export,
    "train": Train,
    "compare": Output,
    "check": Invert,
}
