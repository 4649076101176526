"""Networks, uncertainty sets and the robust optimal power flow."""

from pomodel.ac.result import ACCheck
from pomodel.dispatch import Dispatch
from pomodel.errors import DataWarning, InputError
from pomodel.explain.explanation import Explanation
from pomodel.exposure import Exposure
from pomodel.grid.network import Network
from pomodel.grid.readers.formats import read_network
from pomodel.grid.readers.pandapower_net import from_pandapower
from pomodel.grid.readers.pypsa_net import from_pypsa
from pomodel.grid.resources import Context, Prices, Resource
from pomodel.grid.system import System
from pomodel.horizon.result import HorizonDispatch
from pomodel.opf import RobustOPF, build_model
from pomodel.redispatch import Redispatch
from pomodel.sets import (
    Box,
    Budget,
    Deployment,
    Ellipsoid,
    Requirement,
    TransformedBox,
    UncertaintySet,
)
from pomodel.stochastic import StochasticOPF
from pomodel.yardstick.result import StochasticDispatch
from sensitivity import InfeasibleError, SolverError, TimeLimitError

__version__ = "0.2.0"

__all__ = [
    "ACCheck",
    "Box",
    "Budget",
    "Context",
    "DataWarning",
    "Deployment",
    "Dispatch",
    "Ellipsoid",
    "Explanation",
    "Exposure",
    "HorizonDispatch",
    "InfeasibleError",
    "InputError",
    "Network",
    "Prices",
    "Redispatch",
    "Requirement",
    "Resource",
    "RobustOPF",
    "SolverError",
    "StochasticDispatch",
    "StochasticOPF",
    "System",
    "TimeLimitError",
    "TransformedBox",
    "UncertaintySet",
    "build_model",
    "from_pandapower",
    "from_pypsa",
    "read_network",
]
