"""The group models."""
