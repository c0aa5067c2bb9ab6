"""Step 4 of a run: starting and watching the processes of a testbed."""
