"""Projected stochastic quasi-gradients: iteration (29) of the paper, with batches and averaging."""

from pyomo_tsp.methods.sqg.method import DEFAULT_SCENARIOS, run

__all__ = ["DEFAULT_SCENARIOS", "run"]
