"""The names of the files in OUTPUT_DIR."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from bids_app.errors import UsageError

_LONGEST_LABEL = 100  # a file's whole name may have 255 bytes
_RUN_ENTITIES = r"(?:_(?!hemi-|space-)[a-z]+-[0-9a-zA-Z+]+)*"


def label(name: str) -> str:
    """A contrast's name as it stands in a file name: its letters and digits."""
    return re.sub(r"[^0-9a-zA-Z]", "", name)


def check_labels(names: Iterable[str]) -> None:
    """Refuse names that cannot each have files of their own."""
    taken: dict[str, str] = {}
    for name in names:
        if not 0 < len(label(name)) <= _LONGEST_LABEL:
            raise UsageError(
                f"The name {name!r} cannot be part of a file name, which takes 1 to "
                f"{_LONGEST_LABEL} ASCII letters and digits. Rename the contrast or condition."
            )
        if label(name) in taken:
            raise UsageError(
                f"The names {taken[label(name)]!r} and {name!r} would both be written as "
                f"contrast-{label(name)}. Rename one of them."
            )
        taken[label(name)] = name


@dataclass(frozen=True)
class Names:
    """Names the files of one analysis. A participant of None is the group."""

    participant: str | None
    session: str | None
    task: str
    space: str
    density: str | None

    @property
    def prefix(self) -> str:
        return _entities(sub=self.participant, ses=self.session, task=self.task)

    @property
    def folder(self) -> Path:
        """Where the files lie within OUTPUT_DIR."""
        if self.participant is None:
            return Path("group")
        return Path(f"sub-{self.participant}", _entities(ses=self.session), "func")

    @property
    def record(self) -> str:
        return self.file("analysis.json")

    @property
    def outdated(self) -> str:
        """The note that stands beside results which a later job set out to replace."""
        return self.file("OUTDATED.txt")

    def file(self, suffix: str, *, run: str = "", hemi: str = "", **last: str | None) -> str:
        """``run`` holds whole entities, such as dir-LR_run-1; ``last`` follow the space."""
        where = _entities(hemi=hemi, space=self.space, den=self.density)
        return "_".join(filter(None, (self.prefix, run, where, _entities(**last), suffix)))

    def owns(self, file_name: str) -> bool:
        """Whether a file in the folder belongs to this analysis, and to no other."""
        where = re.escape(_entities(space=self.space, den=self.density))
        pattern = rf"{re.escape(self.prefix)}{_RUN_ENTITIES}(?:_hemi-[LR])?_{where}_(?!den-)"
        return re.match(pattern, file_name) is not None


def _entities(**values: str | None) -> str:
    return "_".join(f"{key}-{value}" for key, value in values.items() if value)
