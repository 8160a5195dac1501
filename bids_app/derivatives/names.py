"""The names of the files in OUTPUT_DIR."""

import re
from dataclasses import dataclass
from pathlib import Path

from bids_app.design.contrasts import file_label
from bids_app.geometry.structure import SUBCORTEX

_RUN_ENTITIES = r"(?:_(?!hemi-|space-)[a-z]+-[0-9a-zA-Z+]+)*"
_VOLUME_MAP = r"space-(?:MNI152[0-9a-zA-Z]*|T1w)_.*statmap\.(?:nii\.gz|json)$"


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
    def replaced_record(self) -> str:
        """Where the record lies while a job replaces its files, and after a kill at that time."""
        return f".replaced-{self.record}"

    @property
    def report(self) -> str:
        """The report, at the top of OUTPUT_DIR, that shows this analysis."""
        return "group.html" if self.participant is None else f"sub-{self.participant}.html"

    @property
    def outdated(self) -> str:
        """The note that stands beside results which a later job set out to replace."""
        return self.file("OUTDATED.txt")

    def file(self, suffix: str, run: str = "", structure: str = "", **last: str | None) -> str:
        """``run`` holds whole entities, such as dir-LR_run-1; ``last`` follow the space."""
        if structure == SUBCORTEX:  # BIDS has no entity for it
            structure, last = "", last | {"desc": SUBCORTEX + (last.get("desc") or "")}
        where = _entities(hemi=structure, space=self.space, den=self.density)
        return "_".join(filter(None, (self.prefix, run, where, _entities(**last), suffix)))

    def owns(self, file_name: str) -> bool:
        """Whether this analysis could have given a name. Volumes name their own space."""
        where = re.escape(_entities(space=self.space, den=self.density))
        pattern = rf"{re.escape(self.prefix)}{_RUN_ENTITIES}(?:_hemi-[LR])?_{where}_(?!den-)"
        volume = rf"{re.escape(self.prefix)}{_RUN_ENTITIES}_{_VOLUME_MAP}"
        return re.match(f"{pattern}|{volume}", file_name) is not None


def structure_label(structure: str) -> str:
    """A structure as messages and file names spell it, such as hemi-L."""
    return structure if structure == SUBCORTEX else f"hemi-{structure}"


def map_entities(
    contrast: str, term: str | None, statistic: str | None, method: str
) -> dict[str, str | None]:
    """The entities that follow the space in the name of a map."""
    plain = method in ("bayesian", "prevalence")
    return {
        "contrast": file_label(contrast),
        "term": term and file_label(term),
        "stat": statistic,
        "desc": None if plain else file_label(method),
    }


def _entities(**values: str | None) -> str:
    return "_".join(f"{key}-{value}" for key, value in values.items() if value)
