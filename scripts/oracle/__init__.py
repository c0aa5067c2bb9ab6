"""The parts of scripts/draw.py.

A judge takes a `Case`. For each comparison that it can make it yields an objection, or else "".
"""
