"""Arguments to settings, errors to exit codes."""
