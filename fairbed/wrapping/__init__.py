"""`fairbed under`: one command under one network, from its options to its result."""
