"""What `scripts/evidence.py` runs, and how each outcome is worded in the manual."""
