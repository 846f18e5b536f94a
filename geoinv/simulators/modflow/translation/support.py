"""What the built-in solver honours of a simulation. All else is refused by name."""

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.packages import Package
from geoinv.simulators.modflow.simulation import Modflow6Simulation

BOUNDARIES = ("chd", "wel", "rch", "riv", "drn", "ghb", "evt")
_OUTPUT = ("save_", "print_", "export_", "nogrb", "grb6", "list", "netcdf_")
_PLACE = ("length_units", "xorigin", "yorigin", "angrot", "crs")
_LISTS = ("auxiliary", "aux", "auxmultname", "boundnames", "obs6", "ts6")
_AREAL = (*_LISTS, "readasarrays", "tas6", "fixed_cell")
_OPTIONS = {
    "nam": ("newton",),
    "dis": _PLACE,
    "disv": _PLACE,
    "disu": (*_PLACE, "vertical_offset_tolerance"),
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
        *("head", "budget", "budgetcsv", "maw_flow_reduce_csv"),
        # These three act only through settings of a stress period, which are refused there.
        *("flowing_wells", "shutdown_theta", "shutdown_kappa"),
    ),
    "gnc": ("explicit", "implicit"),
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
    **dict.fromkeys(BOUNDARIES, _LISTS),
    "wel": (*_LISTS, "auto_flow_reduce", "auto_flow_reduce_csv"),
    "rch": _AREAL,
    "evt": (*_AREAL, "surf_rate_specified"),
}


def refusal(what: str) -> InputError:
    return InputError(f"The built-in solver cannot honour {what}. Use forward=modflow6.")


def flow_exchanges(simulation: Modflow6Simulation) -> list[tuple[Package, str, str]]:
    return [own for own in simulation.exchanges if own[0].kind == "gwf6-gwf"]


def _check_options(package: Package) -> None:
    for option in package.options:
        if option not in _OPTIONS[package.kind] and not option.startswith(_OUTPUT):
            kind = package.kind.replace("6", "").upper()
            raise refusal(f"the option {option.upper()} of {kind} ({package.file})")


def check_support(simulation: Modflow6Simulation) -> None:
    """Models of solutes, heat or particles take the flow as it is, and are passed over."""
    packages = [own for model in simulation.flows for own in (model.name_file, *model.packages)]
    packages = [own for own in packages if own.kind not in ("oc", "obs")]
    if others := sorted({own.kind.upper() for own in packages if own.kind not in _OPTIONS}):
        raise refusal(f"the package(s) {', '.join(others)}")
    for exchange, *_ in simulation.exchanges:
        kinds = set(exchange.kind.replace("6", "").split("-"))
        if "gwf" in kinds and not kinds <= {"gwf", "gwt", "gwe", "prt"}:
            raise refusal(f"the exchange {exchange.kind.replace('6', '').upper()}")
    for exchange, *_ in flow_exchanges(simulation):
        packages += [exchange, *exchange.attached("gnc")]
    for package in packages:
        _check_options(package)
    if simulation.adapts_steps:
        raise refusal("the package ATS")
    if any((simulation.steady_in(model) != simulation.steady).any() for model in simulation.flows):
        raise refusal("a stress period that is steady in one flow model and transient in another")
