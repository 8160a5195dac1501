"""The group level: from stored fits to group maps."""
