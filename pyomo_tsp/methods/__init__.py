"""The solution methods. `method.py` is their interface, and `catalogue.py` their list."""
