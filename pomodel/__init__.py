"""Networks, uncertainty sets and the robust optimal power flow."""

from pomodel.ac_check.result import ACCheck
from pomodel.dispatch import Dispatch
from pomodel.errors import DataWarning, InputError
from pomodel.explain.explanation import Explanation
from pomodel.exposure import Exposure
from pomodel.horizon_dispatch import HorizonDispatch
from pomodel.io.formats import read_network
from pomodel.io.pandapower_net import from_pandapower
from pomodel.io.pypsa_net import from_pypsa
from pomodel.network.network import Network
from pomodel.network.resources import Context, Prices, Resource
from pomodel.network.system import System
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
from pomodel.stochastic.opf import StochasticOPF
from pomodel.stochastic.result import StochasticDispatch
from sensitivity import InfeasibleError, SolverError, TimeLimitError

__version__ = "0.3.0"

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
