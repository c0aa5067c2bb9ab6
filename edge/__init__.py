"""Taggers, their estimators and the edge daemon."""
