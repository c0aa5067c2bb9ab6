"""Reading and writing the headers that the packet view leaves alone."""
