"""File formats: text, tables, images and arrays, and the limits on them."""
