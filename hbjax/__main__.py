"""`python -m hbjax`."""

from hbjax.cli import main

main()
