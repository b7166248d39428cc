"""The names under which Pyomo's SolverFactory and TransformationFactory know this package.

Importing the package runs this module, so what it needs for a solve is imported only then.
"""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import Bunch
from pyomo.core import Transformation, TransformationFactory
from pyomo.opt import SolverFactory

from pyomo_tsp.errors import LimitError, OptionError
from pyomo_tsp.methods.catalogue import CATALOGUE
from pyomo_tsp.runtime.atomic_write import write_atomically
from pyomo_tsp.runtime.options import reject_unknown
from pyomo_tsp.version import __version__

if TYPE_CHECKING:
    from pyomo_tsp.analysis.result import Result
    from pyomo_tsp.problem.measures import CVaR
    from pyomo_tsp.scenarios.resolve import Scenarios

# Scripts pass these to every solver. This one has no files or labels to apply them to, and always
# starts from the Vars' values and returns its duals.
_WITHOUT_EFFECT = ("keepfiles", "symbolic_solver_labels", "solver_io", "warmstart", "suffixes")


@SolverFactory.register("tsp", doc="Two-stage stochastic programs with LCP recourse")
class Solver:
    """`solve` takes the keywords of `pyomo_tsp.solve`, and `options` holds defaults for them."""

    method = "auto"

    def __init__(self, options: dict[str, Any] | None = None, **defaults: Any) -> None:
        self.options = Bunch(**(options or {}), **defaults)

    def solve(self, model: Any, options: dict[str, Any] | None = None, **keywords: Any) -> Result:
        from pyomo_tsp.solving import solve

        keywords = {"method": self.method, **self.options, **(options or {}), **keywords}
        if self.method not in ("auto", keywords["method"]):
            raise OptionError(f"{self.name} cannot run method={keywords['method']!r}.")
        if "timelimit" in keywords:
            keywords["time_limit"] = keywords.pop("timelimit")
        for name in _WITHOUT_EFFECT:
            keywords.pop(name, None)
        logfile, timed = keywords.pop("logfile", None), keywords.pop("report_timing", False)
        result = solve(model, **keywords)
        if logfile is not None:
            write_atomically(logfile, f"{result.history.to_string(index=False)}\n\n{result}\n")
        if timed:
            print(f"{result.seconds:10.2f} seconds required for solver")
        return result

    @property
    def name(self) -> str:
        return "tsp" if self.method == "auto" else f"tsp.{self.method}"

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, __version__.split(".")))

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, *exception: object) -> None:
        pass


for _name, (_, _summary) in CATALOGUE.items():
    SolverFactory.register(f"tsp.{_name}", doc=_summary)(
        type(f"{_name.title()}Solver", (Solver,), {"method": _name})
    )


def extensive_form(
    model: Any,
    scenarios: Scenarios = None,
    seed: int = 0,
    sampler: str = "mc",
    *,
    risk: CVaR | None = None,
) -> Any:
    """A copy of the model with the second stage written out once for each scenario.

    Each block ``scenario[s]`` holds a copy of every Recourse, the KKT conditions of every Follower,
    its `probability` and its `cost`. The Objective is `expected_cost`, and first-stage components
    keep their names. Other TwoStageBlocks are deactivated. `scenarios` is a count to draw, 100 by
    default, a DataFrame or a file's path.

    The copy is plain Pyomo. If it holds Complementarity components, as it does for every Follower,
    apply one of the `mpec.*` transformations before an ordinary solver sees it.

    With ``risk=CVaR(alpha, weight)`` the Objective is that measure. The model gains the Var
    `level`, and each scenario the Var `excess` and the Constraint `tail`. Each ``tsp.cvar``
    adds the same three.

    A Constraint with a measure keeps its name, and sums over the scenarios. A probability adds the
    binary `met` and the Constraint `condition` to each scenario. Its big M comes from the Vars'
    bounds, or those that the constraints imply. Without any, an SOS1 constraint takes its place,
    which HiGHS cannot solve.
    """
    from pyomo_tsp.modeling.extensive_form import copy_of

    copy, block = copy_of(model)
    _expand(block, scenarios, seed, sampler, risk)
    return copy


def _expand(
    model: Any, scenarios: Scenarios = None, seed: int = 0, sampler: str = "mc", risk: Any = None
) -> None:
    from pyomo_tsp.modeling.extensive_form import expand
    from pyomo_tsp.modeling.stages import Stages
    from pyomo_tsp.problem.measures import Measure, check_risk
    from pyomo_tsp.reading.reader import read

    risk, stages = check_risk(risk), Stages(model)
    if stages.followers or stages.duals:
        # KKT conditions stand for a Follower only if it is an LP or a convex QP.
        # It is written out sparse, so the limit on dense matrices is no reason to refuse it.
        with suppress(LimitError):
            read(model, scenarios, seed, sampler)
    expand(model, scenarios, seed, sampler, Measure.of(risk))


@TransformationFactory.register("tsp.extensive_form", doc="One copy of the second stage a scenario")
class ExtensiveForm(Transformation):
    _OPTIONS = ("scenarios", "seed", "sampler", "risk")

    def _apply_to(self, model: Any, **options: Any) -> None:
        reject_unknown(options, self._OPTIONS, "tsp.extensive_form")
        _expand(model, **options)

    def _create_using(self, model: Any, **options: Any) -> Any:
        reject_unknown(options, self._OPTIONS, "tsp.extensive_form")
        return extensive_form(model, **options)
