"""Changing made-up results after they were stored."""

import json


def edit_record(path, change):
    """Call ``change`` on the content of a record, and write it back."""
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))
