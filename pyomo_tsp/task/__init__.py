"""What a method is given: the problem with its scenarios, and typical sizes."""
