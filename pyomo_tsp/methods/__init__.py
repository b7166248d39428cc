"""The solution methods. `method.py` is their interface, and `choice.py` their list."""
