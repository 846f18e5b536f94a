"""Geologically realistic inversion of groundwater data, with uncertainty.

The names in `__all__` are the public interface. They load on first use, which keeps the command
line quick to answer.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

# By default an idle thread spins. Beside another busy process, it then keeps the thread that it
# waits for from a core, at every operation. The libraries read these once, when they load.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")

if TYPE_CHECKING:
    from geoinv.analysis.distances import hausdorff_distances, proxy_distances
    from geoinv.analysis.scores import brier, crps
    from geoinv.analysis.search_metrics import search_metrics
    from geoinv.analysis.selection import select_models
    from geoinv.analysis.validation import cross_validate
    from geoinv.calibration.dycors import DYCORS
    from geoinv.calibration.ego import EGO
    from geoinv.calibration.emulation import Emulation
    from geoinv.calibration.levenberg import LevenbergMarquardt
    from geoinv.calibration.search import Search
    from geoinv.calibration.somi import SOMI
    from geoinv.calibration.surrogate_search import PatternSearch, SurrogateSearch
    from geoinv.case.loading import load_case
    from geoinv.core.exceptions import GeoinvWarning, InputError, RunError
    from geoinv.core.grid import Grid
    from geoinv.core.protocols import Predictions
    from geoinv.core.random import member_keys, normal
    from geoinv.core.site import Site
    from geoinv.data.differences import differences
    from geoinv.data.error_sizes import Errors
    from geoinv.data.observations import Observations
    from geoinv.forward.dispersion import Dispersion
    from geoinv.forward.geothermal.natural_state import NaturalState
    from geoinv.forward.geothermal.reservoir import Reservoir, ReservoirRock
    from geoinv.forward.groundwater.aquifer import Aquifer
    from geoinv.forward.groundwater.clock import time_steps
    from geoinv.forward.groundwater.flow_solver import FlowSolver
    from geoinv.forward.groundwater.grid_mesh import Layers
    from geoinv.forward.groundwater.heads import Heads
    from geoinv.forward.groundwater.packages.barrier import Barrier
    from geoinv.forward.groundwater.packages.base import Package, Term
    from geoinv.forward.groundwater.packages.drain import Drain
    from geoinv.forward.groundwater.packages.evapotranspiration import Evapotranspiration
    from geoinv.forward.groundwater.packages.general_head import GeneralHead, Leakage
    from geoinv.forward.groundwater.packages.river import River
    from geoinv.forward.groundwater.packages.well import Well
    from geoinv.forward.groundwater.storage import WaterTable
    from geoinv.forward.particles.capture import CaptureZone
    from geoinv.forward.particles.random_walk import RandomWalk
    from geoinv.forward.properties import ContinuousProperties, FaciesProperties, Rock
    from geoinv.forward.stack import Stack
    from geoinv.forward.transport.concentrations import Transport
    from geoinv.geostatistics.covariance import Covariance
    from geoinv.geostatistics.kriging import cokrige, krige, krige_indicators
    from geoinv.geostatistics.variogram import fit_covariance, variogram
    from geoinv.inversion.cmm.method import CMM
    from geoinv.inversion.cmm.with_direct_sampling import CMMDS
    from geoinv.inversion.ensemble.enkf import EnKF
    from geoinv.inversion.ensemble.esmda import ESMDA
    from geoinv.inversion.ensemble.ies import IES
    from geoinv.inversion.ensemble.iss import ISS
    from geoinv.inversion.proksi.method import ProKSI
    from geoinv.inversion.proksi.proxy_search import ProxySearch
    from geoinv.inversion.rml.method import RML
    from geoinv.inversion.sampling.dream import DREAM
    from geoinv.inversion.sampling.hmc import HMC
    from geoinv.inversion.sampling.popex import PoPEx
    from geoinv.inversion.sampling.smc import SMC
    from geoinv.io.grids.exports import write_grid
    from geoinv.io.grids.reading import read_grid
    from geoinv.io.results.generators import read_generator
    from geoinv.io.tables.boreholes import read_boreholes
    from geoinv.io.tables.forecasts import read_forecasts
    from geoinv.io.tables.observations import read_observations
    from geoinv.priors.cleaning import clean_facies
    from geoinv.priors.direct_sampling.prior import DirectSampling
    from geoinv.priors.direct_sampling.variables import Variable
    from geoinv.priors.filled import FilledFacies
    from geoinv.priors.filtersim.prior import Filtersim
    from geoinv.priors.gan.prior import GAN
    from geoinv.priors.gaussian import Gaussian, SequentialGaussian
    from geoinv.priors.multiscale import MultiscaleGaussian
    from geoinv.priors.none import NoGeology
    from geoinv.priors.objects import training_image
    from geoinv.priors.solid import image_from_sections
    from geoinv.roles.forecasts import with_forecasts
    from geoinv.roles.numbers import Numbers
    from geoinv.roles.objective import Objective
    from geoinv.roles.problem import Problem
    from geoinv.roles.space import Space
    from geoinv.run.comparison import compare
    from geoinv.run.ensembles import predict, simulate
    from geoinv.run.inversion import invert
    from geoinv.run.posterior import Posterior, read_posterior
    from geoinv.run.ranking import rank
    from geoinv.run.study import Study, calibrate, emulate
    from geoinv.run.training import train
    from geoinv.run.validation import Validation, validate
    from geoinv.simulators.external.model import External
    from geoinv.simulators.modflow.exporting import export_modflow6
    from geoinv.simulators.modflow.importing import import_modflow6
    from geoinv.simulators.modflow.model import Modflow6
    from geoinv.simulators.modflow.placement import GeologyGrid
    from geoinv.simulators.modflow.simulation import Modflow6Simulation
    from geoinv.simulators.modflow.translation.model import ImportedFlow
    from geoinv.simulators.modflow.unknowns import Unknown
    from geoinv.simulators.running.executors import Executor
    from geoinv.surrogates.designs import latin_hypercube
    from geoinv.surrogates.gp import GaussianProcess
    from geoinv.surrogates.sensitivity import sensitivity
    from geoinv.surrogates.treed_gp import TreedGP
    from geoinv.training.settings import TrainingSettings

_HOMES = {
    "analysis.distances": ("hausdorff_distances", "proxy_distances"),
    "analysis.scores": ("brier", "crps"),
    "analysis.search_metrics": ("search_metrics",),
    "analysis.selection": ("select_models",),
    "analysis.validation": ("cross_validate",),
    "calibration.dycors": ("DYCORS",),
    "calibration.ego": ("EGO",),
    "calibration.emulation": ("Emulation",),
    "calibration.levenberg": ("LevenbergMarquardt",),
    "calibration.search": ("Search",),
    "calibration.somi": ("SOMI",),
    "calibration.surrogate_search": ("PatternSearch", "SurrogateSearch"),
    "case.loading": ("load_case",),
    "data.error_sizes": ("Errors",),
    "run.validation": ("Validation", "validate"),
    "core.exceptions": ("GeoinvWarning", "InputError", "RunError"),
    "data.differences": ("differences",),
    "roles.forecasts": ("with_forecasts",),
    "io.tables.forecasts": ("read_forecasts",),
    "core.grid": ("Grid",),
    "roles.objective": ("Objective",),
    "data.observations": ("Observations",),
    "roles.problem": ("Problem",),
    "core.protocols": ("Predictions",),
    "core.random": ("member_keys", "normal"),
    "core.site": ("Site",),
    "roles.space": ("Space",),
    "forward.dispersion": ("Dispersion",),
    "forward.groundwater.aquifer": ("Aquifer",),
    "forward.groundwater.packages.general_head": ("GeneralHead", "Leakage"),
    "forward.groundwater.heads": ("Heads",),
    "forward.groundwater.flow_solver": ("FlowSolver",),
    "forward.groundwater.grid_mesh": ("Layers",),
    "forward.groundwater.storage": ("WaterTable",),
    "forward.groundwater.packages.barrier": ("Barrier",),
    "forward.groundwater.packages.base": ("Package", "Term"),
    "forward.groundwater.packages.drain": ("Drain",),
    "forward.groundwater.packages.evapotranspiration": ("Evapotranspiration",),
    "forward.groundwater.packages.river": ("River",),
    "forward.groundwater.packages.well": ("Well",),
    "forward.groundwater.clock": ("time_steps",),
    "forward.geothermal.natural_state": ("NaturalState",),
    "forward.geothermal.reservoir": ("Reservoir", "ReservoirRock"),
    "forward.particles.capture": ("CaptureZone",),
    "forward.particles.random_walk": ("RandomWalk",),
    "forward.properties": ("ContinuousProperties", "FaciesProperties", "Rock"),
    "forward.stack": ("Stack",),
    "forward.transport.concentrations": ("Transport",),
    "geostatistics.covariance": ("Covariance",),
    "geostatistics.kriging": ("cokrige", "krige", "krige_indicators"),
    "geostatistics.variogram": ("fit_covariance", "variogram"),
    "inversion.cmm.method": ("CMM",),
    "inversion.cmm.with_direct_sampling": ("CMMDS",),
    "inversion.sampling.dream": ("DREAM",),
    "inversion.ensemble.enkf": ("EnKF",),
    "inversion.ensemble.ies": ("IES",),
    "inversion.ensemble.esmda": ("ESMDA",),
    "inversion.sampling.hmc": ("HMC",),
    "inversion.ensemble.iss": ("ISS",),
    "inversion.sampling.popex": ("PoPEx",),
    "inversion.proksi.method": ("ProKSI",),
    "inversion.proksi.proxy_search": ("ProxySearch",),
    "inversion.rml.method": ("RML",),
    "inversion.sampling.smc": ("SMC",),
    "io.tables.boreholes": ("read_boreholes",),
    "io.grids.exports": ("write_grid",),
    "io.results.generators": ("read_generator",),
    "io.grids.reading": ("read_grid",),
    "io.tables.observations": ("read_observations",),
    "priors.cleaning": ("clean_facies",),
    "priors.direct_sampling.prior": ("DirectSampling",),
    "priors.direct_sampling.variables": ("Variable",),
    "priors.filled": ("FilledFacies",),
    "priors.filtersim.prior": ("Filtersim",),
    "priors.gan.prior": ("GAN",),
    "priors.gaussian": ("Gaussian", "SequentialGaussian"),
    "priors.none": ("NoGeology",),
    "roles.numbers": ("Numbers",),
    "priors.multiscale": ("MultiscaleGaussian",),
    "priors.solid": ("image_from_sections",),
    "priors.objects": ("training_image",),
    "run.comparison": ("compare",),
    "run.ensembles": ("predict", "simulate"),
    "run.inversion": ("invert",),
    "run.posterior": ("Posterior", "read_posterior"),
    "run.ranking": ("rank",),
    "run.study": ("Study", "calibrate", "emulate"),
    "run.training": ("train",),
    "simulators.running.executors": ("Executor",),
    "simulators.external.model": ("External",),
    "simulators.modflow.exporting": ("export_modflow6",),
    "simulators.modflow.importing": ("import_modflow6",),
    "simulators.modflow.model": ("Modflow6",),
    "simulators.modflow.placement": ("GeologyGrid",),
    "simulators.modflow.simulation": ("Modflow6Simulation",),
    "simulators.modflow.translation.model": ("ImportedFlow",),
    "simulators.modflow.unknowns": ("Unknown",),
    "surrogates.designs": ("latin_hypercube",),
    "surrogates.gp": ("GaussianProcess",),
    "surrogates.sensitivity": ("sensitivity",),
    "surrogates.treed_gp": ("TreedGP",),
    "training.settings": ("TrainingSettings",),
}

__all__ = [
    "CMM",
    "CMMDS",
    "DREAM",
    "DYCORS",
    "EGO",
    "ESMDA",
    "GAN",
    "HMC",
    "IES",
    "ISS",
    "RML",
    "SMC",
    "SOMI",
    "Aquifer",
    "Barrier",
    "CaptureZone",
    "ContinuousProperties",
    "Covariance",
    "DirectSampling",
    "Dispersion",
    "Drain",
    "Emulation",
    "EnKF",
    "Errors",
    "Evapotranspiration",
    "Executor",
    "External",
    "FaciesProperties",
    "FilledFacies",
    "Filtersim",
    "FlowSolver",
    "Gaussian",
    "GaussianProcess",
    "GeneralHead",
    "GeoinvWarning",
    "GeologyGrid",
    "Grid",
    "Heads",
    "ImportedFlow",
    "InputError",
    "Layers",
    "Leakage",
    "LevenbergMarquardt",
    "Modflow6",
    "Modflow6Simulation",
    "MultiscaleGaussian",
    "NaturalState",
    "NoGeology",
    "Numbers",
    "Objective",
    "Observations",
    "Package",
    "PatternSearch",
    "PoPEx",
    "Posterior",
    "Predictions",
    "ProKSI",
    "Problem",
    "ProxySearch",
    "RandomWalk",
    "Reservoir",
    "ReservoirRock",
    "River",
    "Rock",
    "RunError",
    "Search",
    "SequentialGaussian",
    "Site",
    "Space",
    "Stack",
    "Study",
    "SurrogateSearch",
    "Term",
    "TrainingSettings",
    "Transport",
    "TreedGP",
    "Unknown",
    "Validation",
    "Variable",
    "WaterTable",
    "Well",
    "brier",
    "calibrate",
    "clean_facies",
    "cokrige",
    "compare",
    "cross_validate",
    "crps",
    "differences",
    "emulate",
    "export_modflow6",
    "fit_covariance",
    "hausdorff_distances",
    "image_from_sections",
    "import_modflow6",
    "invert",
    "krige",
    "krige_indicators",
    "latin_hypercube",
    "load_case",
    "member_keys",
    "normal",
    "predict",
    "proxy_distances",
    "rank",
    "read_boreholes",
    "read_forecasts",
    "read_generator",
    "read_grid",
    "read_observations",
    "read_posterior",
    "search_metrics",
    "select_models",
    "sensitivity",
    "simulate",
    "time_steps",
    "train",
    "training_image",
    "validate",
    "variogram",
    "with_forecasts",
    "write_grid",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"geoinv.{module}"), name)
    raise AttributeError(f"module 'geoinv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
