"""Scenarios: drawn from distributions, or taken from a table or a file."""
