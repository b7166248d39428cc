"""Evidence, and the status that it earns."""
