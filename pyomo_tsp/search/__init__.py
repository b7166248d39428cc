"""A global search along lines of plans."""
