"""Which steps a solve takes: the facts of a problem, the rules over them, and one runner."""
