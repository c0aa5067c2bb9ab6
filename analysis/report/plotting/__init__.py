"""`fairbed plot`: from a result and some keys to a figure for a paper."""
