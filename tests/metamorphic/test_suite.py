"""The suite's own footing: its changes keep the optimum, and its verdict sees a lie."""

from dataclasses import replace

import pytest

from . import changes, reference
from .cases import Answer, changed
from .drawing import KINDS, draw
from .verdict import judge

# The reference only minimises.
REWRITINGS = [change.__name__ for change in changes.REWRITINGS if change is not changes.maximise]


@pytest.mark.parametrize("change", REWRITINGS)
def test_a_mild_change_keeps_the_reference_optimum(change, monkeypatch):
    mild = {"LOOSE": (700,), "UNITS": (0.5, 3), "COST_UNITS": (0.5, 3), "DEAR": (200,)}
    for name, numbers in (mild | {"PIECES": (0.1,)}).items():
        monkeypatch.setattr(changes, name, numbers)
    for seed in range(len(KINDS)):
        truth = reference.solve(draw(seed))
        if program := changed(seed, change, truth):
            cost = reference.solve(program).cost / program.factor
            assert cost == pytest.approx(truth.cost + program.shift, rel=1e-6, abs=1e-4)


def test_the_verdict_tells_lies_from_the_truth():
    program = draw(0)
    truth = reference.solve(program)
    honest = Answer("optimal", "", truth.cost, truth.cost, 0.0, truth.plan)

    def verdict(**fields):
        return judge(program, program, truth, replace(honest, **fields))[0]

    assert verdict() == "proved"
    assert verdict(status="limit", bound=None) == "unproved"
    assert verdict(status="failed", bound=None, plan={}) == "undecided"
    assert verdict(status="infeasible") == "false"
    assert verdict(status="unbounded") == "false"
    assert verdict(objective=truth.cost - 0.1) == "false"
    assert verdict(bound=truth.cost + 0.1) == "false"
    assert verdict(gap=None) == "false"
    assert verdict(plan=dict.fromkeys(truth.plan, -50.0)) == "false"
