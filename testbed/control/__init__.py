"""The controller of a testbed, the requests that it takes, and the way by which they come."""
