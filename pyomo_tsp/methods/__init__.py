"""The solution methods, and the parts that they share."""
