"""Proofs where each block of the second stage sees the plan through one linear form."""
