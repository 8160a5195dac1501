"""The priors, the solver, hyperparameters and draws."""
