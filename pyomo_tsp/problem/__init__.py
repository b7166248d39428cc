"""The Problem, free of Pyomo, and what can be proved of it."""
