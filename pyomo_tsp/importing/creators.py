"""`from_scenarios`: one model and a table, from a function that builds each scenario's model."""

import gc
import math
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Var, value
from pyomo.core.base.block import BlockData

from pyomo_tsp.errors import ModelError, OptionError, listing, suggestion
from pyomo_tsp.importing.merging import Merger
from pyomo_tsp.importing.parametric import Variants
from pyomo_tsp.importing.polynomial import NotQuadratic
from pyomo_tsp.importing.program import SpecialSet, build_model, note_relaxed, scenario_table, warn
from pyomo_tsp.importing.snapshot import Keys, Snapshot
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.columns import LABEL, PROBABILITY

UNIFORM = "uniform"


def from_scenarios(
    scenario_creator: Callable[..., Any],
    names: Iterable[Any],
    first_stage: Iterable[str] | None = None,
    relax: bool = False,
    **keywords: Any,
) -> tuple[Any, pd.DataFrame]:
    """A new model, whose TwoStageBlock is `plan`, and its table of scenarios.

    Parameters
    ----------
    scenario_creator : callable ``(name, **keywords)``
        Returns the Pyomo model of one scenario, as for mpi-sppy. At most two such models are held
        at a time, and none is changed.
    names : the scenarios' names, each of which is passed to `scenario_creator`
    first_stage : names of Vars, of their entries or of Blocks of Vars, optional
        Needed where the models have no root node, and otherwise added to that node's Vars.
    relax : bool
        Makes integer second-stage Vars continuous, which gives a bound on the optimum.

    First-stage Vars keep their names under `plan`, and the others under `plan.recourse`. The
    coefficients and bounds that differ between scenarios become the RandomParam `plan.data`.

    Models that are neither linear nor quadratic may differ only in the values of mutable Params.
    They come out as from `from_model`, with a RandomParam in place of each Param that differs.
    """
    if not callable(scenario_creator):
        kind = type(scenario_creator).__name__
        raise OptionError(f"scenario_creator must be a function of a name; got a {kind}.")
    names = _checked(names)
    promoted = [first_stage] if isinstance(first_stage, str | Var) else first_stage
    promoted = [] if promoted is None else list(map(str, promoted))
    create = partial(_create, scenario_creator, keywords=keywords)
    with suppress(NotQuadratic):
        return _by_coefficients(create, names, promoted, relax)
    return _by_parameters(create, names, promoted, relax)


def _by_coefficients(
    create: Callable[[Any], Any], names: list[Any], promoted: list[str], relax: bool
) -> tuple[Any, pd.DataFrame]:
    collector = _Collector(promoted, relax)
    # A model is full of cycles, so only the garbage collector frees it. With that paused, all of
    # the model stays in the youngest generation, which is quick to collect.
    with PauseGC():
        for name in names:
            collector.add(name, create(name))
            gc.collect(0)
        program, values = collector.merger.program(
            collector.title, len(collector.first), collector.objective_name, collector.maximise
        )
    probabilities = _probabilities(names, collector.chances, collector.notes)
    model = build_model(program, relax)
    note_relaxed(model, [], list(collector.left_out), collector.maximise)
    warn(model, collector.notes.values())
    return model, scenario_table(model, values, probabilities, names)


def _by_parameters(
    create: Callable[[Any], Any], names: list[Any], promoted: list[str], relax: bool
) -> tuple[Any, pd.DataFrame]:
    variants, chances, notes = None, [], dict[str, str]()
    for name in names:
        scenario = create(name)
        try:
            first = list(chain(*_first_stage(scenario, promoted)))
            variants = variants or Variants(name, scenario, first)
            variants.add(scenario, first)
            chances.append(_chance(scenario))
        except ModelError as error:
            raise ModelError(f"Scenario {name}: {error}") from None
    assert variants
    model, table = variants.merged(relax)
    table.insert(0, LABEL, names)
    table[PROBABILITY] = _probabilities(names, chances, notes)
    warn(model, notes.values())
    return model, table


def _checked(names: Any) -> list[Any]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise OptionError(f"names must be a list of the scenarios' names; got {names!r}.")
    if not (found := list(names)):
        raise OptionError("names is empty. Give at least one scenario's name.")
    if twice := [name for name, count in Counter(found).items() if count > 1]:
        raise OptionError(f"names has {listing(twice)} more than once.")
    return found


def _create(creator: Callable[..., Any], name: Any, keywords: dict[str, Any]) -> Any:
    try:
        return creator(name, **keywords)
    except Exception as error:
        error.add_note(f"This was raised while creating the scenario {name}.")
        raise


class _Collector:
    """Holds each scenario against the first, and passes its numbers on."""

    def __init__(self, promoted: list[str], relax: bool) -> None:
        self.promoted, self.relax = promoted, relax
        self.merger = Merger()
        self.chances: list[float | str | None] = []
        self.notes: dict[str, str] = {}
        self.first: list[Any] = []
        self.late_sets: dict[SpecialSet, str] = {}
        self.left_out: dict[str, None] = {}

    def add(self, name: Any, model: Any) -> None:
        try:
            scenario = self._read(name, model)
            self.chances.append(_chance(model))
        except ModelError as error:
            raise ModelError(f"Scenario {name}: {error}") from error.__cause__
        if self.relax:
            self.left_out |= dict.fromkeys(scenario.late_sets.values())
        elif len(self.chances) == 1:
            self.late_sets = scenario.late_sets
            scenario.special_sets |= scenario.late_sets
        elif odd := self.late_sets.keys() ^ scenario.late_sets.keys():
            both = self.late_sets | scenario.late_sets
            raise ModelError(
                f"Scenario {name}: the SOSConstraint {listing(sorted({both[k] for k in odd}))} "
                f"differs from that of scenario {self.origin}, or is in only one of them. A set "
                f"with second-stage Vars must have the same members in every scenario. State it "
                f'with binary Vars, as pw_repn="CC" does for a Piecewise.'
            )
        self.merger.add(scenario)

    def _read(self, name: Any, model: Any) -> Snapshot:
        rooted, more = _first_stage(model, self.promoted)
        keys = Keys(model)
        if not self.chances:
            self.first = [keys.of(var) for var in rooted + more]
            self.origin, self.title = name, model.name
        first = self._aligned(name, rooted, more, keys)
        scenario = Snapshot(model, first, self.merger.columns, self.merger.rows)
        if not self.chances:
            self.maximise, self.objective_name = scenario.maximise, scenario.objective_name
        if scenario.maximise != self.maximise:
            raise ModelError(
                f"{scenario.objective_name} has the opposite sense to the Objective of scenario "
                f"{self.origin}. All scenarios must minimise, or all maximise."
            )
        return scenario

    def _aligned(self, name: Any, rooted: list[Any], more: list[Any], keys: Keys) -> list[Any]:
        """The root's Vars go by position, as in mpi-sppy, and the promoted ones by name."""
        own, named = list(map(keys.of, rooted)), {keys.of(var): var for var in more}
        rest, shown = self.first[len(own) :], self.merger.columns.names
        if len(own) + len(named) != len(self.first) or named.keys() != set(rest):
            here, there = {*own, *named}, set(self.first)
            odd = [keys.name(var) for var in rooted + more if keys.of(var) not in there]
            odd += [text for key, text in zip(self.first, shown) if key not in here]
            raise ModelError(
                f"its first stage differs from that of scenario {self.origin}: "
                f"{listing(odd) or 'a Var'} is in only one of them. They must have the same Vars."
            )
        if "order" not in self.notes and own != self.first[: len(own)]:
            j = next(j for j, key in enumerate(own) if key != self.first[j])
            self.notes["order"] = (
                f"The root of scenario {name} lists {keys.name(rooted[j])} where that of scenario "
                f"{self.origin} lists {shown[j]}. As in mpi-sppy, they are taken for one Var."
            )
        return rooted + [named[key] for key in rest]


def _first_stage(model: Any, promoted: list[str]) -> tuple[list[Any], list[Any]]:
    """The Vars of its root node, and the promoted ones beside them."""
    if not isinstance(model, BlockData):
        raise ModelError(f"the creator returned a {type(model).__name__}, not a Pyomo model.")
    if not model.is_constructed():
        raise ModelError("the model is abstract. Return its create_instance().")
    if getattr(model, "_mpisppy_variable_probability", None) is not None:
        raise ModelError(
            "the model has _mpisppy_variable_probability, which gives single Vars "
            "probabilities of their own. Only one probability a scenario is supported."
        )
    rooted = _root_vars(model, required=not promoted)
    added = {id(var): var for each in promoted for var in _vars_named(model, each)}
    return list(rooted.values()), [var for key, var in added.items() if key not in rooted]


def _root_vars(model: Any, required: bool) -> dict[int, Any]:
    nodes = list(getattr(model, "_mpisppy_node_list", None) or ())
    if len(nodes) > 1:
        raise ModelError(
            f"_mpisppy_node_list has the nodes {listing(node.name for node in nodes)}, so there "
            f"are {len(nodes) + 1} stages. Only two stages are supported."
        )
    if not nodes:
        if required:
            raise ModelError(
                "the model has no root node to say which Vars are first stage. Name them in "
                "first_stage=, or call mpi-sppy's attach_root_node in the creator."
            )
        return {}
    surrogates = set(map(id, getattr(nodes[0], "surrogate_vardatas", ())))
    found = [var for var in nodes[0].nonant_vardata_list if id(var) not in surrogates]
    found += getattr(nodes[0], "nonant_ef_suppl_vardata_list", ())
    if others := [var for var in found if getattr(var, "ctype", None) is not Var]:
        raise ModelError(f"the root node lists {listing(others)}, and may list only Vars.")
    return {id(var): var for var in found}


def _vars_named(model: Any, name: str) -> list[Any]:
    try:
        found = model.find_component(name)
    except (OSError, ValueError, AssertionError):  # What Pyomo's parser of names raises.
        found = None
    if getattr(found, "ctype", None) is Block:
        blocks = found.values() if found.is_indexed() else [found]
        return [var for block in blocks for var in block.component_data_objects(Var)]
    if getattr(found, "ctype", None) is not Var:
        known = [each.name for each in model.component_objects(Var)]
        raise ModelError(f"first_stage names {name!r}, which is no Var.{suggestion(name, known)}")
    return list(found.values()) if found.is_indexed() else [found]


def _chance(model: Any) -> float | str | None:
    given = getattr(model, "_mpisppy_probability", None)
    if given is None or (isinstance(given, str) and given == UNIFORM):
        return given
    try:
        chance = float(value(given) if hasattr(given, "is_expression_type") else given)
    except (TypeError, ValueError):
        chance = math.nan
    if not 0 <= chance < math.inf:
        raise ModelError(
            f"_mpisppy_probability is {given!r}. It must be {UNIFORM!r}, or a number that is not "
            f"negative."
        )
    return chance


def _probabilities(names: list[Any], chances: list[Any], notes: dict[str, str]) -> Array:
    if None in chances:
        if any(isinstance(each, float) for each in chances):
            lacking = listing(name for name, each in zip(names, chances) if each is None)
            notes["chances"] = (
                f"Scenario {lacking} has no _mpisppy_probability, and others have. All scenarios "
                f"are taken to be equally likely, as in mpi-sppy's create_EF. Its ExtensiveForm "
                f"would give 1/{len(names)} only where it is missing, and keep the others. Give "
                f"every scenario a probability."
            )
        chances = [UNIFORM] * len(names)
    weights = np.array([1 / len(names) if each == UNIFORM else each for each in chances])
    if not weights.any():
        raise ModelError(f"_mpisppy_probability is zero in every scenario: {listing(names)}.")
    return weights / weights.sum()
