"""The sampled deterministic equivalent, solved by Ipopt."""
