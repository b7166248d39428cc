"""One reading of the Pyomo model into a Problem, and the oracle that prices plans on it."""
