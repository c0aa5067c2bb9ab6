"""The relay: the one process that carries traffic between a testbed and the machine."""
