"""What participants.tsv and the sessions.tsv files say of each row of a group's design."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bids_app.errors import DataError, MissingInputError, UsageError, suggestion
from bids_app.formats.spelling import check_spelling
from bids_app.formats.tables import Table, fold, read_table
from bids_app.inputs.discovery.scans import lines_of, one_line_each, session_tables

PARTICIPANT, SESSION = "participant_id", "session"
_SESSION_ID = "session_id"
_CHOOSE = "or choose the group with --participant-label"


@dataclass(frozen=True, eq=False)
class Source:
    """A table, cut down to one line for each of these rows of the design."""

    table: Table
    rows: Sequence[str]


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns that a formula may name.

    Each of ``layers`` describes every row, in one table or in one for each participant. A column
    is taken from the first layer that has it.
    """

    people: pd.Series  # by row, its participant
    layers: Sequence[Sequence[Source]]
    where: str  # the tables, for messages
    categorical: frozenset[str] = frozenset()  # columns whose numbers are only labels
    remedy: str = _CHOOSE

    @property
    def rows(self) -> list[str]:
        return list(self.people.index)

    @property
    def columns(self) -> list[str]:
        names = (name for layer in self.layers for one in layer for name in one.table.columns)
        return list(dict.fromkeys(names))

    def values(self, column: str, as_categories: bool = False) -> pd.Series:
        """A value for every row: numbers if the column has any, and else text."""
        layer = self._layer(column)
        having = [source for source in layer if _has_values(source.table, column)]
        is_label = as_categories or fold(column) in self.categorical
        # One age of "89+" must not turn all ages into categories.
        if not is_label and any(source.table.numeric_share(column) > 0 for source in having):
            try:
                parts = [pd.Series(one.table.numbers(column), one.rows) for one in having]
            except DataError as error:
                hint = f"If the column has categories, write C({column})."
                raise DataError(f"{error} {hint}") from error
            values = pd.concat(parts).reindex(self.rows)
        else:
            values = self.labels(column)
        for source in layer:
            check_complete(values[source.rows], column, source.table.path, self.remedy)
        return values

    def labels(self, column: str) -> pd.Series:
        """A column as text, with None where a row has no value."""
        having = [source for source in self._layer(column) if source.table.has(column)]
        labels: dict[str, str | None] = dict.fromkeys(self.rows)
        spelled = []
        for source in having:
            levels = source.table.categories(column)
            labels.update(zip(source.rows, levels, strict=True))
            spelled += [(level, source.table.path) for level in levels if level]
        check_spelling(spelled, column)
        return pd.Series(labels, dtype=object)

    def _layer(self, column: str) -> Sequence[Source]:
        for layer in self.layers:
            if any(source.table.has(column) for source in layer):
                return layer
        raise UsageError(
            f"The group formula names {column!r}, which is not a column of {self.where}. "
            + suggestion(column, self.columns)
        )


def _has_values(table: Table, column: str) -> bool:
    return table.has(column) and any(table.text(column))


def check_complete(values: pd.Series, column: str, path: Path, remedy: str = _CHOOSE) -> pd.Series:
    if values.isna().any():
        absent = ", ".join(values.index[values.isna()])
        raise DataError(f"{path} has no {column} for {absent}. Fill it in, {remedy}.")
    return values


def _table(path: Path, columns: Mapping[str, Sequence[str]], size: int) -> Table:
    cells = tuple(tuple(own) for own in columns.values())
    return Table(path, tuple(columns), cells, tuple(range(1, size + 1)), "\t")


def participants_table(path: Path, names: Sequence[str]) -> Table:
    """participants.tsv, with one line for each of ``names``, such as sub-01, in their order."""
    if not path.exists() and not path.is_symlink():
        raise MissingInputError(
            f"The group's design needs {path}, which does not exist. Write it, with a "
            f"{PARTICIPANT} column and one column for each covariate."
        )
    table = read_table(path)
    rows = lines_of(table, PARTICIPANT, names)
    if absent := [name for name in names if name not in rows]:
        raise DataError(f"{path} has no row for {', '.join(absent)}. Add one, {_CHOOSE}.")
    return one_line_each(table, rows)


def participant_covariates(path: Path, names: Sequence[str]) -> Covariates:
    """A row for each of ``names``."""
    source = Source(participants_table(path, names), names)
    return Covariates(pd.Series(names, names), [[source]], str(path))


def known_covariates(path: Path, people: pd.Series) -> Covariates:
    """As much as participants.tsv says of these rows, for a design that can do without it."""
    sources = []
    with suppress(DataError, MissingInputError):
        table = read_table(path)
        lines = lines_of(table, PARTICIPANT, list(people.unique()))
        known = people[people.isin(lines)]
        sources.append(Source(table.take([lines[name][0] for name in known]), list(known.index)))
    return Covariates(people, [sources], str(path))


def row_name(participant: str, session: str | None) -> str:
    """Such as sub-01 or sub-01_ses-2, from labels without a prefix."""
    return f"sub-{participant}_ses-{session}" if session else f"sub-{participant}"


def session_covariates(
    bids_dir: Path, visits: Sequence[tuple[str, str]], columns: Sequence[str]
) -> Covariates:
    """A row for each participant and session in ``visits``, with at least these ``columns``."""
    people = pd.Series({row_name(who, session): f"sub-{who}" for who, session in visits})
    sessions = [session for _, session in visits]
    labels = {PARTICIPANT: list(people), SESSION: sessions, _SESSION_ID: sessions}
    layers = [[Source(_table(bids_dir, labels, len(visits)), list(people.index))]]

    def is_lacking() -> bool:
        tables = [source.table for layer in layers for source in layer]
        return not all(any(table.has(column) for table in tables) for column in columns)

    path = bids_dir / "participants.tsv"
    if is_lacking():
        layers.append(list(_session_sources(bids_dir, visits)))
    if is_lacking():
        names = list(people.unique())
        table = participants_table(path, names).take([names.index(name) for name in people])
        layers.append([Source(table, list(people.index))])
    return Covariates(people, layers, f"{path} or of any sessions.tsv", frozenset(labels))


def _session_sources(bids_dir: Path, visits: Sequence[tuple[str, str]]) -> Iterator[Source]:
    """Each participant's sessions.tsv, or else their lines of one at the top of the dataset."""
    sessions: dict[str, list[str]] = {}
    for who, session in visits:
        sessions.setdefault(who, []).append(session)
    tables = session_tables(bids_dir, list(sessions))
    for (who, own), (path, table) in zip(sessions.items(), tables, strict=True):
        if table is None:
            table = _table(path, {_SESSION_ID: ()}, 0)
        found = lines_of(table, _SESSION_ID, [f"ses-{label}" for label in own])
        yield Source(one_line_each(table, found), [f"sub-{who}_{name}" for name in found])
        if absent := [row_name(who, label) for label in own if f"ses-{label}" not in found]:
            yield Source(_table(table.path, {}, len(absent)), absent)


def has_column(paths: Sequence[Path], column: str) -> bool:
    """Whether any of these tables can be read, and has the column."""
    for path in paths:
        with suppress(DataError, MissingInputError):
            if read_table(path).has(column):
                return True
    return False


def sessions_tables(bids_dir: Path) -> list[Path]:
    return sorted([*bids_dir.glob("sessions.tsv"), *bids_dir.glob("sub-*/sub-*_sessions.tsv")])


def frame_covariates(frame: pd.DataFrame) -> Covariates:
    """From a table in memory, read as its file would be. Its index names the rows, each once.

    Rows with the same ``participant_id`` are one person's.
    """
    rows = [str(name) for name in frame.index]
    cells = {
        str(name): ["n/a" if pd.isna(value) else str(value).strip() for value in column]
        for name, column in frame.items()
    }
    coded = (name for name, kind in frame.dtypes.items() if isinstance(kind, pd.CategoricalDtype))
    categorical = frozenset({PARTICIPANT, SESSION, _SESSION_ID, *map(fold, map(str, coded))})
    table = _table(Path("The design"), cells, len(rows))
    layers, remedy = [[Source(table, rows)]], "or leave those fits out"
    people = pd.Series(rows, rows)
    if table.has(PARTICIPANT):
        people = Covariates(people, layers, "the design", categorical, remedy).values(PARTICIPANT)
    return Covariates(people, layers, "the design", categorical, remedy)
