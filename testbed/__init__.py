"""Scenarios, the scheme registry, namespaces, traffic and one run."""
