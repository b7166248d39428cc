"""The tolerances that decide a claim. None depends on a bound that does not bind."""

# The largest `Result.gap` of an optimal plan, unless the user asks for a looser tolerance.
PROOF_GAP = 1e-6
# The gap is relative to the objective, or to this share of its terms where they nearly cancel.
CANCELLING = 1e-2
# Where the terms are zero too, it is relative to this share of what a usual move would cost.
AT_ZERO = 1e-6
# Two costs are equal to rounding within this share of their magnitude.
COST_NOISE = 4e-14
# A slope is zero within this share of the terms that cancel in it, or if a move of the variable's
# own size would gain less than this share of the cost.
FLAT_SLOPE, IDLE_SLOPE = 1e-9, 1e-13
# The same share for the slopes that an interior-point method leaves.
INTERIOR_SLOPE = 1e-6
# A plan may miss a first-stage row by these shares of the row's own terms: where a step is
# computed, and where a plan is judged, since steps and other solvers add up their rounding.
ROW_ROUNDING, ROW_FEASIBILITY = 1e-11, 1e-8
# A second stage may miss a side constraint by this share of its own terms. Ipopt comes closer.
SIDE_FEASIBILITY = 1e-7
# A plan on the edge of what can be compensated may miss it by this share of its terms in q.
EDGE = 1e-9
# A sum of rows proves that they contradict each other if it does so by this share of its terms.
CERTIFICATE = 1e-11
# In the model's own units: a bound of this size is no bound, as for HiGHS and SCIP.
NO_LIMIT = 1e20
# Beyond a big M of this many times its row's other entries, branch and bound cannot be trusted.
TRUSTED_M = 1e7
# A pair that is missed by this lowers SCIP's bound. It is the least that its LP solver follows.
SCIP_FEASIBILITY = 1e-7
# A row's constant of this many units stands for no limit. SCIP would lose its other terms in it.
SCIP_NO_LIMIT = 1e5
# SCIP may cut off a node whose LP is unbounded, so the objective gets a floor: this many times its
# unit or its value at the start, below that. A bound that is not well above the floor is none.
SCIP_DEPTH = 1e5
# With a number beyond this in the scaled program, SCIP's plan is used and its bound is not.
SCIP_TRUSTED = 1e9
# With integer recourse the default gap, as in MILP solvers, and the gap of a scenario that is hard.
INTEGER_GAP, SCENARIO_GAP = 1e-4, 1e-5
# A value is an integer within this, if rounding it moves no row by more than this share either.
INTEGRAL = 1e-9
# A nonlinear row of a second stage holds within this share of its own terms.
NEWTON_RESIDUAL = 1e-10
