"""From an estimate to a claim: excursions, regions, tests and their nulls."""
