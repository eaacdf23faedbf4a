"""How a model is fitted: the search around the jitted EM, the optimiser, the covariance and the sampler."""
