"""Regions of interest and parcels, measured in the stored fits of published analyses."""
