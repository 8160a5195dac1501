"""Only the command ``python -m bids_app.io.templates``, whose name users' scripts depend on."""
