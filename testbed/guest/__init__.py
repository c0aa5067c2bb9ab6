"""The virtual clock: building the guest kernel, starting it, and its first process."""
