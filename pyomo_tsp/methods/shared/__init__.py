"""What the methods share: the task, the region, steps, scaling, starts and local descent."""
