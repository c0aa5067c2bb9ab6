"""Packets, labels, links, NFQUEUE drivers and the base classes of every scheme."""
