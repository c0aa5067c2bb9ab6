"""What a process needs of Linux: clocks, namespaces, netlink, and a line to its parent."""
