"""The stored format: its keys, its summary, and opening it."""
