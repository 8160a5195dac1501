"""Letting an analysis go on without a structure that cannot be fitted.

A step that fails on its structure's data gives a note in place of its files. Later steps hand the
note on, and the one that writes leaves that structure out.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bids_app.errors import ConvergenceError, DataError, SurfbayesError
from bids_app.formats.atomic import write_bytes
from bids_app.formats.text import json_bytes

_NOTE = "unfitted.json"
_Compute = Callable[[Any, Path], dict[str, Any]]


def noted_error(*files: str | Path) -> SurfbayesError | None:
    """Why a structure was not fitted, if any of its files is such a note."""
    for path in map(Path, files):
        if path.name == _NOTE:
            message, is_data_error = json.loads(path.read_bytes())
            return DataError(message) if is_data_error else ConvergenceError(message)
    return None


def or_note(compute: _Compute) -> _Compute:
    """Decorates the ``compute`` of a step on one structure."""

    def guarded(step: Any, folder: Path) -> dict[str, Any]:
        given = step.inputs.trait_get()
        error = noted_error(*given.get("evidence_files", ()), given.get("fit_file", ""))
        if error is None:
            try:
                return compute(step, folder)
            except (DataError, ConvergenceError) as raised:
                error = raised
        note = folder / _NOTE
        write_bytes(note, json_bytes([str(error), isinstance(error, DataError)]))
        ports = [name for name in step.output_spec().trait_get() if "_file" in name]
        return {name: [note] if name.endswith("s") else note for name in ports}

    return guarded


def nth_or_note(files: list[str], index: int) -> str:
    """For connections that take one of a step's files. nipype runs it from its source."""
    return files[min(index, len(files) - 1)]
