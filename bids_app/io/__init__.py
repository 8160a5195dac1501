"""Finding and reading inputs, templates, stored fits, writing derivatives."""
