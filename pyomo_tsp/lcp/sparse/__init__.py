"""What the engines for a sparse, positive semidefinite P share."""
