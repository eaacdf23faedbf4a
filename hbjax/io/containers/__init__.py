"""Files that hold named arrays, seen as one kind of tree: from the file to the tree, and on to molecules."""
