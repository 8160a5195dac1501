"""Finding the runs and surfaces in a BIDS dataset or an HCP tree."""
