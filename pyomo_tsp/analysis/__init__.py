"""What can be said of a plan: its price, and its distance from the optimum."""
