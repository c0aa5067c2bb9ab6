"""Step 5 of a run: the flows, and the processes that send them."""
