"""Which row of a design table belongs to which of a group's fits."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from bids_app.design.covariates import PARTICIPANT, SESSION
from bids_app.errors import DataError, UsageError
from bids_app.wording import listed

_ENTITIES = re.compile(r"sub-([^_]+)(?:_ses-([^_]+))?(?:_.*)?")
_SHOWN = 5  # labels in a message


class Label(NamedTuple):
    """A participant, and perhaps a session, without their prefixes."""

    participant: str
    session: str | None
    text: str  # as it was given

    @classmethod
    def of(cls, text: str) -> "Label":
        """From ``01``, ``sub-01``, ``sub-01_ses-pre`` or the name of a stored fit."""
        found = _ENTITIES.fullmatch(text)
        return cls(found[1], found[2], text) if found else cls(text, None, text)

    def matches(self, other: "Label") -> bool:
        sessions = {self.session, other.session} - {None}
        return self.participant == other.participant and len(sessions) < 2


def rows_of_fits(design: pd.DataFrame, names: list[str], labels: Sequence[str]) -> pd.DataFrame:
    """The design's row for each fit, indexed by the fits' ``names``.

    ``labels`` are what the fits are known by: the keys of a dict, or the names of their files.
    Rows are matched by label where both sides have one, and are otherwise taken in order.
    """
    if not isinstance(design, pd.DataFrame):
        raise UsageError(f"design must be a DataFrame with a row for each of {len(names)} fits.")
    if sorted(map(str, design.index)) == sorted(names):
        return design.rename(index=str).loc[names]
    are_keys = list(labels) == names
    if rows := _row_labels(design, labels, are_keys):
        design = design.iloc[_matching_rows(list(map(Label.of, labels)), rows)]
    if len(design) != len(names):
        raise UsageError(f"design must be a DataFrame with a row for each of {len(names)} fits.")
    return design.set_axis(names)


def _row_labels(design: pd.DataFrame, labels: Sequence[str], are_keys: bool) -> list[Label]:
    """No labels, if they cannot be compared with those of the fits."""
    are_bids = bool(labels) and all(map(_ENTITIES.fullmatch, labels))
    if not (are_keys or are_bids):
        return []
    index = design.index
    if isinstance(index, pd.MultiIndex):
        design, texts = design.reset_index(allow_duplicates=True), []
    elif pd.api.types.is_integer_dtype(index):
        # Such an index is only the rows' numbers, unless the fits are known by numbers too.
        is_named = are_keys and all(map(str.isdecimal, labels)) and 0 not in index
        texts = list(map(str, index)) if is_named or index.name == PARTICIPANT else []
    else:
        is_named = are_keys or index.name == PARTICIPANT or any(map(_is_bids, index))
        texts = list(map(str, index)) if is_named else []
    if not texts and PARTICIPANT in design:
        texts = list(map(str, design[PARTICIPANT]))
        if not are_bids and not {Label.of(text).participant for text in texts} & set(labels):
            return []
    rows = [Label.of(text) for text in texts]
    for column in {SESSION, "session_id"} & set(design.columns) if rows else ():
        sessions = (str(session).removeprefix("ses-") for session in design[column])
        rows = [
            row if row.session else Label(row.participant, session, f"{row.text}, {session}")
            for row, session in zip(rows, sessions, strict=True)
        ]
    return rows


def _is_bids(label: object) -> bool:
    return str(label).startswith("sub-")


def _matching_rows(fits: list[Label], rows: list[Label]) -> list[int]:
    if len(fits) == len(rows) and all(map(Label.matches, fits, rows)):
        return list(range(len(rows)))
    found = [[number for number, row in enumerate(rows) if row.matches(fit)] for fit in fits]
    used = [number for own in found for number in own]
    if lacking := [fit.text for fit, own in zip(fits, found, strict=True) if not own]:
        spare = [row.text for number, row in enumerate(rows) if number not in used]
        hint = f" No fit has its {listed(map(repr, spare[:_SHOWN]))}." if spare else ""
        raise DataError(
            f"The design has no row for {listed(map(repr, lacking[:_SHOWN]))}.{hint} Spell the "
            "labels alike, with their leading zeros."
        )
    for fit, own in zip(fits, found, strict=True):
        if len(own) > 1 or used.count(own[0]) > 1:
            raise DataError(
                f"The design must have one row for {fit.text!r}, which no other fit has. For "
                "several sessions, give it the columns participant_id and session, and name the "
                "fits like 'sub-01_ses-pre'."
            )
    return used
