"""What a dataset says of each run: its entities, and its rows of sessions.tsv and scans.tsv."""

from pathlib import Path

from bids_app.errors import DataError
from bids_app.formats.tables import Table, name_lines, read_table
from bids_app.inputs.analysis import Analysis, Run
from bids_app.inputs.discovery.forms import ACQUISITION
from bids_app.inputs.discovery.layout import parse_name, plain_value

_LONG_NAMES = {"ses": "session", "acq": "acquisition", "dir": "direction", "ce": "ceagent"}


def _keys(analysis: Analysis, run: Run) -> dict[str, str]:
    pairs = (part.split("-", 1) for part in run.label.split("_") if part)
    keys = {"task": analysis.task} | {key: plain_value(key, value) for key, value in pairs}
    return keys | ({"ses": run.session} if run.session else {})


def run_entities(analysis: Analysis, run: Run) -> dict[str, str]:
    """A run's entities by the names that Stats Models use, such as ``session`` and ``run``."""
    own = {_LONG_NAMES.get(key, key): value for key, value in _keys(analysis, run).items()}
    return {"subject": analysis.participant} | own


def _one_row(table: Table, rows: list[int], name: str) -> Table | None:
    if len({tuple(column[row] for column in table.cells) for row in rows}) > 1:
        lines = name_lines(table.lines[row] for row in rows)
        raise DataError(f"{table.path}, {lines}: {name} has rows that differ. Keep one.")
    return table.take(rows[:1]) if rows else None


def session_row(root: Path, participant: str, session: str) -> Table | None:
    """A session's row of the participant's sessions.tsv; None if there is no such file or row.

    The labels have no prefix. In the table, ``ses-01`` may also stand as ``01`` or ``1``.
    """
    path = root / f"sub-{participant}" / f"sub-{participant}_sessions.tsv"
    if not (path.exists() or path.is_symlink()):
        return None
    table = read_table(path)
    names = (name or "" for name in table.categories("session_id"))
    labels = [name[4:] if name.casefold().startswith("ses-") else name for name in names]
    if session not in labels and session.isdigit():
        # A spreadsheet turns 01 into 1.
        rows = [row for row, label in enumerate(labels) if label == str(int(session))]
    else:
        rows = [row for row, label in enumerate(labels) if label == session]
    return _one_row(table, rows, f"ses-{session}")


def _is_scan_of(filename: str | None, keys: dict[str, str]) -> bool:
    file = parse_name(Path((filename or "").replace("\\", "/")))
    if file is None or file.suffix != "bold":
        return False
    return all(file.get(key) == keys.get(key) for key in ("ses", "task", *ACQUISITION))


def _scan_row(root: Path, analysis: Analysis, run: Run) -> Table | None:
    folders = [f"sub-{analysis.participant}", *([f"ses-{run.session}"] if run.session else [])]
    path = root.joinpath(*folders, "_".join([*folders, "scans.tsv"]))
    if not (path.exists() or path.is_symlink()):
        return None
    table, keys = read_table(path), _keys(analysis, run)
    names = table.text("filename")
    rows = [row for row, name in enumerate(names) if _is_scan_of(name, keys)]
    # The echoes of one run each have a row, and the first stands for all.
    rows = [row for row in rows if names[row] == names[rows[0]]]
    return _one_row(table, rows, str(names[rows[0]])) if rows else None


def describe_runs(analysis: Analysis, root: Path | None) -> list[list[Table]]:
    """For each run, the rows that describe it: that of its session, then its own."""
    if root is None:
        return [[] for _ in analysis.runs]
    described = []
    for run in analysis.runs:
        session = session_row(root, analysis.participant, run.session) if run.session else None
        described.append([row for row in (session, _scan_row(root, analysis, run)) if row])
    return described
