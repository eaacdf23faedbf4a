"""`hb.models`: standalone models. Each has a `fit` that returns a `Solution`, and pure `init` and `step`."""

from hbjax.models import brownian_mixture, mixture

__all__ = ["brownian_mixture", "mixture"]
