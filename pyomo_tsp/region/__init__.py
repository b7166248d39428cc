"""The plans that are allowed: steps, projections and proofs that there are none."""
