"""`hb.discover`: the levels, then the states on each level, then the jumps between them."""
