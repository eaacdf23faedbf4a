"""Safe reading and writing of files. Nothing here knows of traces or models."""
