"""The Pyomo components that an analyst declares, and what can be done with them in Pyomo alone."""
