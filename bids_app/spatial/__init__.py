"""Space: prior, solver, hyperparameters, draws, excursions."""
