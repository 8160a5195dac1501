"""Task activation on the cortical surface, by a spatial Bayesian GLM."""
