"""Find the leader's own recourse: what it still chooses once its Followers have answered."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core.expr import identify_variables
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.modeling.stages import LowerLevel, Stages


def own_recourse(stages: Stages) -> LowerLevel | None:
    """The Vars of a Recourse that no condition or equation settles, and their Constraints."""
    theirs = {id(var) for each in stages.followers for var in each.variables} | stages.dormant
    others = [var for var in stages.second_vars if not (var.fixed or id(var) in theirs)]
    if not (stages.followers and others):
        return None
    sides = (side for each in stages.conditions for side in getattr(each, "_args", None) or ())
    if not (unpaired := set(map(id, others)) - _ids(sides)):
        return None
    rows = [(each, _ids([each.expr]) & unpaired) for each in stages.second_constraints]
    used = unpaired & _ids([stages.objective.expr]).union(*(ids for _, ids in rows))
    free = _undetermined(list(used), [ids for each, ids in rows if each.equality])
    if not (variables := [var for var in others if id(var) in free]):
        return None
    for follower in stages.followers:
        seen = _ids(each.expr for each in [*follower.constraints, *follower.objectives])
        if names := [var.name for var in variables if id(var) in seen]:
            raise ModelError(
                f"The Follower {follower.name} uses {listing(names)}, which no condition "
                f"determines. The leader's own recourse is chosen after the Followers have "
                f"answered. Give it a Complementarity or an equation, or make it first stage."
            )
    constraints = [each for each, ids in rows if ids & free]
    name = listing(dict.fromkeys(var.parent_block().name for var in variables))
    return LowerLevel(name, None, variables, constraints, [stages.objective])


def _ids(expressions: Iterable[Any]) -> set[int]:
    return {id(var) for each in expressions for var in identify_variables(each)}


def _undetermined(variables: list[int], equations: list[set[int]]) -> set[int]:
    """Those that some largest matching to the equations leaves out (Dulmage and Mendelsohn)."""
    place, uses = {j: k for k, j in enumerate(variables)}, defaultdict(list)
    graph = sparse.lil_matrix((len(equations), len(variables)))
    for row, ids in enumerate(equations):
        for j in ids:
            graph[row, place[j]] = 1
            uses[place[j]].append(row)
    defined = maximum_bipartite_matching(graph.tocsr(), perm_type="column")
    waiting = np.setdiff1d(np.arange(len(variables)), defined).tolist()
    free = set(waiting)
    while waiting:
        reached = set(defined[uses[waiting.pop()]].tolist()) - free
        free |= reached
        waiting += reached
    return {variables[k] for k in free}
