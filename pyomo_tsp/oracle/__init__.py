"""A plan's cost, gradient and Hessian over scenarios, from exact solves of the second stage."""
