"""Tables of numbers: from text to cells, and from cells to molecules."""
