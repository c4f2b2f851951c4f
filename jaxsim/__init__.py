"""What is simulated: interfaces, distributions, the batch engine and the shipped models."""

from jaxsim.checker.explain import check
from jaxsim.devices import use_all_cores
from jaxsim.distributions import (
    Constant,
    Empirical,
    Erlang,
    Exponential,
    Gamma,
    Lognormal,
    Normal,
    Poisson,
    Triangular,
    Uniform,
    Weibull,
)
from jaxsim.engine.evaluation import evaluate, simulate
from jaxsim.errors import (
    DriftWarning,
    InputError,
    NoExactSolution,
    NoVarianceWarning,
    SimulationError,
)
from jaxsim.exact import solve
from jaxsim.function import from_function
from jaxsim.models.airline.model import Airline, FareClass
from jaxsim.models.hedging.model import Hedging, Market
from jaxsim.models.inventory.model import Inventory
from jaxsim.models.maintenance.heuristics import age_replacement
from jaxsim.models.maintenance.model import Maintenance, Product
from jaxsim.models.tabular.model import Tabular
from jaxsim.models.transfer_line.model import Machine, TransferLine
from jaxsim.problem import Horizon, Objective, Problem, Ratio, Simulator, SteadyState
from jaxsim.process import DecisionProcess, Transition, controlled
from jaxsim.pytree import static
from jaxsim.results import Evaluation
from jaxsim.space import choices, integers, reals
from jaxsim.statistics import Estimate
from jaxsim.stream import Stream

__all__ = [
    "Airline",
    "Constant",
    "DecisionProcess",
    "DriftWarning",
    "Empirical",
    "Erlang",
    "Estimate",
    "Evaluation",
    "Exponential",
    "FareClass",
    "Gamma",
    "Hedging",
    "Horizon",
    "InputError",
    "Inventory",
    "Lognormal",
    "Machine",
    "Maintenance",
    "Market",
    "NoExactSolution",
    "NoVarianceWarning",
    "Normal",
    "Objective",
    "Poisson",
    "Problem",
    "Product",
    "Ratio",
    "SimulationError",
    "Simulator",
    "SteadyState",
    "Stream",
    "Tabular",
    "TransferLine",
    "Transition",
    "Triangular",
    "Uniform",
    "Weibull",
    "age_replacement",
    "check",
    "choices",
    "controlled",
    "evaluate",
    "from_function",
    "integers",
    "reals",
    "simulate",
    "solve",
    "static",
    "use_all_cores",
]
