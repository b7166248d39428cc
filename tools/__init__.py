"""Scripts that are run from a clone, and are no part of the installed package."""
