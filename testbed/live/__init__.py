"""In place of step 6: a testbed that stays up and answers calls."""
