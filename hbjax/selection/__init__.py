"""Which model to fit: one criterion and one comparison, and the three entry points that use them."""

from hbjax.selection.discovery import discover
from hbjax.selection.given_states import fit
from hbjax.selection.sizes import select

__all__ = ["discover", "fit", "select"]
