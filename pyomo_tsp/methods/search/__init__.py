"""A global search in the plan alone, for programs that are not proved convex."""
