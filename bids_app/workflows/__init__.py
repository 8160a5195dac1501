"""Thin nipype interfaces, and the graphs that wire them."""
