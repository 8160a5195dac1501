"""Choosing each hemisphere's mesh, and bringing series to it."""
