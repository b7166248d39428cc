"""What can be said of a plan: its price, its distance from the optimum, and how to show both."""
