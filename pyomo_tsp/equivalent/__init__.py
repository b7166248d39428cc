"""The deterministic equivalent, and an adapter for each solver."""
