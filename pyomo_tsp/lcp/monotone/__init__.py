"""The engine for any sparse, positive semidefinite P: QPs, Nash games and market equilibria."""
