"""Moved to ``derivatives.group.compatibility``."""

from bids_app.derivatives.group.compatibility import ChangedSourceError, check_stored

__all__ = ["ChangedSourceError", "check_stored"]
