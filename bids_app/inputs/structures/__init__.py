"""Building the structures that are fitted, and bringing series to them."""
