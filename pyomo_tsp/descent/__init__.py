"""Local and cutting-plane algorithms in the first stage alone."""
