"""``python -m bids_app`` is the ``surfbayes`` command."""

import sys

from bids_app.cli.main import main

sys.exit(main())
