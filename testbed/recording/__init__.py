"""Step 6 of a run: sampling the kernel's counters and the daemons'."""
