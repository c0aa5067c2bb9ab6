"""Ideal shares, metrics, the result file, the papers' models, figures and the report."""
