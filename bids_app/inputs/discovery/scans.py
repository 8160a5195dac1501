"""What a dataset says of each run: its entities, and its rows of sessions.tsv and scans.tsv."""

from pathlib import Path

from bids_app.formats.tables import Table, read_table
from bids_app.inputs.analysis import Analysis, Run
from bids_app.inputs.discovery.forms import ACQUISITION
from bids_app.inputs.discovery.layout import parse_name, plain_value

_LONG_NAMES = {"ses": "session", "acq": "acquisition", "dir": "direction", "ce": "ceagent"}


def _keys(run: Run) -> dict[str, str]:
    pairs = (part.split("-", 1) for part in run.label.split("_") if part)
    keys = {key: plain_value(key, value) for key, value in pairs}
    return keys | ({"ses": run.session} if run.session else {})


def run_entities(analysis: Analysis, run: Run) -> dict[str, str]:
    """A run's entities by the names that Stats Models use, such as ``session`` and ``run``."""
    own = {_LONG_NAMES.get(key, key): value for key, value in _keys(run).items()}
    return {"subject": analysis.participant, "task": analysis.task} | own


def _row(table: Table, is_own: list[bool]) -> dict[str, str]:
    if not any(is_own):
        return {}
    row = is_own.index(True)
    return {name: cells[row] for name, cells in zip(table.columns, table.cells, strict=True)}


def _is_scan_of(filename: str | None, analysis: Analysis, run: Run) -> bool:
    file, keys = parse_name(Path((filename or "").replace("\\", "/"))), _keys(run)
    if file is None or (file.suffix, file.get("task")) != ("bold", analysis.task):
        return False
    return all(file.get(key) == keys.get(key) for key in ("ses", *ACQUISITION))


def describe_runs(
    analysis: Analysis, root: Path | None
) -> tuple[list[dict[str, str]], tuple[Path, ...]]:
    """Each run's variables as text, and the tables that they were read from."""
    subject, described, sources = f"sub-{analysis.participant}", [], []
    for run in analysis.runs:
        own: dict[str, str] = {}
        session = f"ses-{run.session}"
        scans = (
            f"{session}/{subject}_{session}_scans.tsv" if run.session else f"{subject}_scans.tsv"
        )
        if root and (path := root / subject / f"{subject}_sessions.tsv").is_file():
            table = read_table(path)
            own |= _row(
                table, [name in (session, run.session) for name in table.text("session_id")]
            )
            sources.append(path)
        if root and (path := root / subject / scans).is_file():
            table = read_table(path)
            own |= _row(
                table, [_is_scan_of(name, analysis, run) for name in table.text("filename")]
            )
            sources.append(path)
        described.append(own | run_entities(analysis, run))
    return described, tuple(dict.fromkeys(sources))
