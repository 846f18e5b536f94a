"""Check that the built-in solver can honour everything in a MODFLOW 6 simulation.

The packages and options that it supports are listed here. Any other is refused by name, since
ignoring it would give other heads than MODFLOW does.
"""

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.packages import PackageFile
from geoinv.simulators.modflow.parsed import ParsedSimulation

# The supported boundary packages whose rows are each in one cell.
BOUNDARIES = ("chd", "wel", "rch", "riv", "drn", "ghb", "evt")
# Options that begin with one of these only control output, and are allowed in any package.
_OUTPUT_PREFIXES = ("save_", "print_", "export_", "nogrb", "grb6", "list", "netcdf_")
# The options that give a grid's unit and its position on the map.
_GRID_OPTIONS = ("length_units", "xorigin", "yorigin", "angrot", "crs")
# The options that all of `BOUNDARIES` may have.
_BOUNDARY_OPTIONS = ("auxiliary", "aux", "auxmultname", "boundnames", "obs6", "ts6")
# The options of recharge and evapotranspiration, which may also be given as arrays.
_AREAL_OPTIONS = (*_BOUNDARY_OPTIONS, "readasarrays", "tas6", "fixed_cell")
# Every supported kind of input file, with its supported options.
_SUPPORTED_OPTIONS = {
    "nam": ("newton",),
    "dis": _GRID_OPTIONS,
    "disv": _GRID_OPTIONS,
    "disu": (*_GRID_OPTIONS, "vertical_offset_tolerance"),
    "ic": (),
    "npf": (
        "alternative_cell_averaging",
        "thickstrt",
        "variablecv",
        "perched",
        "k22overk",
        "k33overk",
    ),
    "sto": ("storagecoefficient", "ss_confined_only"),
    "hfb": (),
    "maw": (
        *("auxiliary", "aux", "boundnames", "obs6", "ts6", "no_well_storage", "flow_correction"),
        # These four name output files.
        *("head", "budget", "budgetcsv", "maw_flow_reduce_csv"),
        # These three act only through settings of a stress period, which are refused there.
        *("flowing_wells", "shutdown_theta", "shutdown_kappa"),
    ),
    "gnc": ("explicit", "implicit"),
    # An exchange between two flow models.
    "gwf6-gwf": (
        "auxiliary",
        "aux",
        "boundnames",
        "obs6",
        "cell_averaging",
        "variablecv",
        "newton",
        "gnc6",
    ),
    **dict.fromkeys(BOUNDARIES, (*_BOUNDARY_OPTIONS, "readarraygrid")),
    "wel": (*_BOUNDARY_OPTIONS, "readarraygrid", "auto_flow_reduce", "auto_flow_reduce_csv"),
    "rch": _AREAL_OPTIONS,
    "evt": (*_AREAL_OPTIONS, "surf_rate_specified"),
}


def refusal(what: str) -> InputError:
    """Return the error to raise for an unsupported feature, such as `the package ATS`."""
    return InputError(f"The built-in solver cannot honour {what}. Use forward=modflow6.")


def flow_exchanges(simulation: ParsedSimulation) -> list[tuple[PackageFile, str, str]]:
    """Return each exchange between two flow models: its file, and the names of those models."""
    return [
        (exchange, first_name, second_name)
        for exchange, first_name, second_name in simulation.exchanges
        if exchange.kind == "gwf6-gwf"
    ]


def _check_options(package: PackageFile) -> None:
    """Refuse the first option of a package that is neither supported nor merely about output."""
    supported = _SUPPORTED_OPTIONS[package.kind]
    for option in package.options:
        if option not in supported and not option.startswith(_OUTPUT_PREFIXES):
            kind = package.kind.replace("6", "").upper()
            raise refusal(f"the option {option.upper()} of {kind} ({package.file})")


def check_support(simulation: ParsedSimulation) -> None:
    """Raise `InputError` if the flow depends on anything that the built-in solver lacks.

    Models of solutes, heat or particles take the flow as it is, and are passed over.
    """
    packages = []
    for model in simulation.flows:
        for package in (model.name_file, *model.packages):
            if package.kind not in ("oc", "obs"):  # These only ask for output.
                packages.append(package)
    unsupported = {package.kind for package in packages} - _SUPPORTED_OPTIONS.keys()
    if unsupported:
        names = sorted({kind.upper() for kind in unsupported})
        raise refusal(f"the package(s) {', '.join(names)}")
    for exchange, *_ in simulation.exchanges:
        model_kinds = set(exchange.kind.replace("6", "").split("-"))
        if "gwf" in model_kinds and not model_kinds <= {"gwf", "gwt", "gwe", "prt"}:
            raise refusal(f"the exchange {exchange.kind.replace('6', '').upper()}")
    for exchange, *_ in flow_exchanges(simulation):
        packages += [exchange, *exchange.attached("gnc")]
    for package in packages:
        _check_options(package)
    if simulation.adapts_steps:
        raise refusal("the package ATS")
    if any((simulation.steady_in(model) != simulation.steady).any() for model in simulation.flows):
        raise refusal("a stress period that is steady in one flow model and transient in another")
