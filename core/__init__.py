"""Queue disciplines and the core daemon."""
