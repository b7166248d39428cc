"""The sample average approximation in the plan alone: implicit programming."""
