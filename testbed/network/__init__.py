"""Step 3 of a run: the plan's namespaces, routes and rules."""
