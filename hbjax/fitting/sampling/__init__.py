"""`Fit.refine`: from a variational fit to draws from the exact posterior, and back to a `Fit`."""
