"""Traffic sources: iperf3, users' commands and the built-in generator."""
