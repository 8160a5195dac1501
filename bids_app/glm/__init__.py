"""One run in time: regressors, AR noise, and the evidence at each location, for both methods."""
