"""The `hbjax` command."""

from hbjax.cli.app import main

__all__ = ["main"]
