"""The engine for a dense P of any class: block pivoting, Lemke's method, branch and bound."""
