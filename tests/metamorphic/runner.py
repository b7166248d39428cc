"""Solve one seed's model under several changes, and judge each answer."""

import hashlib
import pickle
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from . import reference
from .cases import UNCHANGED, Answer, ask, changed
from .changes import CHANGES
from .drawing import draw, kind_of
from .verdict import judge
from .worker import Died, Failed

VERDICTS = ("proved", "unproved", "undecided", "false", "crash", "no reference")


@dataclass
class Outcome:
    seed: int
    change: str
    verdict: str
    account: str = ""
    seconds: float = 0.0
    weakened: bool = False

    @property
    def is_fault(self):
        return self.verdict in ("false", "crash")

    @property
    def is_notable(self):
        return self.is_fault or self.weakened or self.verdict == "undecided"

    def __str__(self):
        label = self.verdict + ", weakened" * self.weakened
        return f"{label}: {self.seed} {kind_of(self.seed)} {self.change}: {self.account}"


def examine(worker, seed, count, changes=tuple(CHANGES), cache=None):
    """The outcomes for the model as drawn, and under `count` of the changes that apply to it."""
    truth = find_truth(worker, draw(seed), cache)
    if truth.status == "unknown":
        return [Outcome(seed, UNCHANGED, "no reference")]
    outcomes = [attempt(worker, seed, UNCHANGED, truth)]
    for change in np.random.default_rng([seed, 1]).permutation(changes).tolist():
        if len(outcomes) > count:
            break
        if outcome := attempt(worker, seed, change, truth, outcomes[0].verdict == "proved"):
            outcomes.append(outcome)
    return outcomes


def find_truth(worker, drawn, cache):
    if cache:
        key = hashlib.sha256(pickle.dumps(drawn) + Path(reference.__file__).read_bytes())
        path = Path(cache, key.hexdigest()[:24])
        if path.exists():
            return pickle.loads(path.read_bytes())
    try:
        truth = worker.call(reference.solve, drawn)
    except Died:
        truth = reference.Truth("unknown")
    if cache:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(truth))
    return truth


def attempt(worker, seed, change, truth, was_proved=False):
    """None if the change does not apply. Only a death inside the package counts as its crash."""
    try:
        program = worker.call(changed, seed, change, truth)
        began = time.perf_counter()
        answer = program and ask_safely(worker, program)
        seconds = time.perf_counter() - began
        if answer is None:
            return None
        verdict, reason = worker.call(judge, draw(seed), program, truth, answer)
    except (Died, Failed):
        return Outcome(seed, change, "no reference")
    # A method that is asked for by name need not prove what `auto` does.
    weakened = was_proved and program.method == "auto" and verdict in ("unproved", "undecided")
    return Outcome(seed, change, verdict, account(answer, truth, reason), seconds, weakened)


def ask_safely(worker, program):
    try:
        return worker.call(ask, program)
    except Died as death:
        return Answer("crash", str(death))


def account(answer, truth, reason):
    said = answer.status
    if answer.plan:
        said += f" {answer.objective:.8g}"
    if answer.bound is not None:
        said += f", bound {answer.bound:.8g}"
    right = f"{truth.cost:.8g}" if truth.status == "optimal" else truth.status
    message = " ".join(answer.message.split())[:160]
    return "; ".join(filter(None, [f"said {said}", f"right is {right}", reason])) + f" [{message}]"
