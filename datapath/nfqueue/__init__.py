"""Takes packets from the kernel, hands them to a stage, and gives the verdicts on time."""
