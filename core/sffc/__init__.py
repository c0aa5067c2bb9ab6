"""SF-FC: its discipline, and the managers that tell upstream routers what is wasted."""
