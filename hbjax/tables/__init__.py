"""Tables of numbers, from a file or a data frame: from text to cells, and from cells to molecules."""
