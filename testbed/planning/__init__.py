"""Step 2 of a run: from a checked scenario, a scheme and a seed to a plan."""
