"""Global fits: each trace's prior is a function of its covariates, whose numbers are learned."""
