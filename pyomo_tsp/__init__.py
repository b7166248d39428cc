"""Two-stage stochastic programs whose second stage is a linear complementarity problem."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo_tsp.errors import (
    DataError,
    DomainError,
    LimitError,
    MissingExtraError,
    ModelError,
    OptionError,
    TspError,
)
from pyomo_tsp.plugins import extensive_form
from pyomo_tsp.version import __version__

if TYPE_CHECKING:
    from pyomo_tsp.analysis.assess import Assessment, assess
    from pyomo_tsp.analysis.describe import Description, describe
    from pyomo_tsp.analysis.evaluate import Evaluation, evaluate
    from pyomo_tsp.analysis.result import Result
    from pyomo_tsp.claims.verdict import Status
    from pyomo_tsp.importing.creators import from_scenarios
    from pyomo_tsp.importing.deterministic import from_model
    from pyomo_tsp.importing.smps.reader import read_smps
    from pyomo_tsp.lcp import LcpSolution, solve_lcp
    from pyomo_tsp.modeling.block import TwoStageBlock
    from pyomo_tsp.modeling.follower import Follower, dual
    from pyomo_tsp.modeling.measures import cvar, expectation, probability
    from pyomo_tsp.modeling.random_param import RandomParam
    from pyomo_tsp.modeling.recourse import Recourse
    from pyomo_tsp.modeling.sampling import read_scenarios, sample
    from pyomo_tsp.problem.measures import CVaR
    from pyomo_tsp.reporting.storage import read_plan
    from pyomo_tsp.solving import solve
    from pyomo_tsp.studies.study import Study

__all__ = [
    "Assessment", "CVaR", "DataError", "Description", "DomainError", "Evaluation", "Follower",
    "LcpSolution", "LimitError", "MissingExtraError", "ModelError", "OptionError", "RandomParam",
    "Recourse", "Result", "Status", "Study", "TspError", "TwoStageBlock", "__version__", "assess",
    "cvar", "describe", "dual", "evaluate", "expectation", "extensive_form", "from_model",
    "from_scenarios", "probability", "read_plan", "read_scenarios", "read_smps", "sample", "solve",
    "solve_lcp",
]  # fmt: skip

# Each is loaded on first use, since pandas, SciPy and numba take four times as long as Pyomo.
_HOMES = {
    "analysis.assess": ("Assessment", "assess"),
    "analysis.describe": ("Description", "describe"),
    "analysis.evaluate": ("Evaluation", "evaluate"),
    "analysis.result": ("Result",),
    "importing.creators": ("from_scenarios",),
    "importing.deterministic": ("from_model",),
    "importing.smps.reader": ("read_smps",),
    "lcp": ("LcpSolution", "solve_lcp"),
    "claims.verdict": ("Status",),
    "modeling.block": ("TwoStageBlock",),
    "modeling.follower": ("Follower", "dual"),
    "modeling.measures": ("cvar", "expectation", "probability"),
    "modeling.random_param": ("RandomParam",),
    "modeling.recourse": ("Recourse",),
    "modeling.sampling": ("read_scenarios", "sample"),
    "problem.measures": ("CVaR",),
    "reporting.storage": ("read_plan",),
    "solving": ("solve",),
    "studies.study": ("Study",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = found = getattr(import_module(f"{__name__}.{home}"), name)
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
