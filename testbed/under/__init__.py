"""In place of step 6: one command of the caller's, whose traffic is relayed to the machine."""
