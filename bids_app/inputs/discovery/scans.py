"""What a dataset says of each run: its entities, and its rows of sessions.tsv and scans.tsv."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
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


def lines_of(table: Table, column: str, names: Sequence[str]) -> dict[str, list[int]]:
    """The table's rows for each of ``names``, such as sub-01, however the column writes them."""
    prefix, found = names[0][:4], dict[str, list[int]]()
    for row, cell in enumerate(table.categories(column)):
        label = cell or ""
        label = label[4:] if label.casefold().startswith(prefix) else label
        found.setdefault(label, []).append(row)
    rows = {}
    for name in names:
        label = name.removeprefix(prefix)
        # A spreadsheet turns 01 into 1.
        shortened = (label.lstrip("0") or "0") if label.isdigit() else label
        rows[name] = found.get(label) or found.get(shortened, [])
    claims = Counter(row for own in rows.values() for row in own)
    return {name: own for name, own in rows.items() if own and claims[own[0]] == 1}


def one_line_each(table: Table, rows: Mapping[str, list[int]]) -> Table:
    """The table with one of its ``rows`` for each name, whose rows must not differ."""
    for name, own in rows.items():
        if len({tuple(column[row] for column in table.cells) for row in own}) > 1:
            lines = name_lines(table.lines[row] for row in own)
            raise DataError(f"{table.path}, {lines}: {name} has rows that differ. Keep one.")
    return table.take([own[0] for own in rows.values()])


def _if_present(path: Path) -> Table | None:
    return read_table(path) if path.exists() or path.is_symlink() else None


def session_tables(root: Path, participants: Sequence[str]) -> Iterator[tuple[Path, Table | None]]:
    """Where each participant's sessions.tsv would be, and it or their lines of the dataset's."""
    names, shared, lines = [f"sub-{label}" for label in participants], None, {}
    for name in names:
        table = _if_present(path := root / name / f"{name}_sessions.tsv")
        if table is None and shared is None and (shared := _if_present(root / "sessions.tsv")):
            lines = lines_of(shared, "participant_id", names)
        yield path, shared.take(lines.get(name, [])) if table is None and shared else table


def session_row(root: Path, participant: str, session: str) -> Table | None:
    """A session's row of the participant's sessions.tsv, or else of one for the whole dataset.

    The labels have no prefix. Gives None if there is no such table or row.
    """
    ((_, table),) = session_tables(root, [participant])
    if table and (rows := lines_of(table, "session_id", [f"ses-{session}"])):
        return one_line_each(table, rows)
    return None


def _is_scan_of(filename: str | None, keys: dict[str, str]) -> bool:
    file = parse_name(Path((filename or "").replace("\\", "/")))
    if file is None or file.suffix != "bold":
        return False
    return all(file.get(key) == keys.get(key) for key in ("ses", "task", *ACQUISITION))


def _scan_row(root: Path, analysis: Analysis, run: Run) -> Table | None:
    folders = [f"sub-{analysis.participant}", *([f"ses-{run.session}"] if run.session else [])]
    table = _if_present(root.joinpath(*folders, "_".join([*folders, "scans.tsv"])))
    if table is None:
        return None
    keys = _keys(analysis, run)
    names = table.text("filename")
    rows = [row for row, name in enumerate(names) if _is_scan_of(name, keys)]
    # The echoes of one run each have a row, and the first stands for all.
    rows = [row for row in rows if names[row] == names[rows[0]]]
    return one_line_each(table, {str(names[rows[0]]): rows}) if rows else None


def describe_runs(analysis: Analysis, root: Path | None) -> list[list[Table]]:
    """For each run, the rows that describe it: that of its session, then its own."""
    if root is None:
        return [[] for _ in analysis.runs]
    described = []
    for run in analysis.runs:
        session = session_row(root, analysis.participant, run.session) if run.session else None
        described.append([row for row in (session, _scan_row(root, analysis, run)) if row])
    return described
