"""What the host does for every layer: files, text, checks of options, threads and compiled programs."""
