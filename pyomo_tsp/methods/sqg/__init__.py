"""Projected stochastic quasi-gradients: iteration (29) of the paper, with batches and averaging."""
