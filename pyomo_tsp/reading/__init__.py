"""One reading of a Pyomo model into a Problem."""
