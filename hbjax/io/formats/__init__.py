"""One file format a module. `detection` tells them apart."""
