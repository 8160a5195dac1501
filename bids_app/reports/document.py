"""What the participant's and the group's reports share."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from markupsafe import Markup

from bids_app.derivatives.record import MapSet
from bids_app.derivatives.results import Result
from bids_app.formats.atomic import write_text
from bids_app.reports import sections
from bids_app.reports.page import SIDES, Guard, Section, render
from bids_app.reports.promises import promises
from bids_app.reports.source import Source, sources_of
from bids_app.reports.summary import Line
from bids_app.reports.untested import not_tested
from bids_app.reports.viewer import viewer
from bids_app.wording import structure_name


@dataclass(frozen=True)
class Model:
    """One method's figures and tables of a contrast."""

    maps: MapSet
    title: str  # empty at the participant level, which has one
    meaning: str
    figures: Sequence[Sequence[Markup]]  # rows of those that stand side by side
    tables: Markup
    lines: Sequence[Line]  # for the summary
    caveat: str = ""  # what it cannot show; it stands with the maps and in the summary


@dataclass(frozen=True)
class ContrastPart:
    """A contrast's part of the page. Only its first model is shown open, and only if it leads."""

    heading: str
    definition: str
    leads: bool
    models: Sequence[Model]
    across: str = ""  # of a group: the term of its design, as weights


def write_report(
    path: Path,
    template: str,
    title: str,
    results: Sequence[Result],
    describe: Callable[[Guard, Source], dict[str, Any]],
    **context: Any,
) -> Path:
    """``describe`` gives the template's parts for one analysis, with its ``concerns``."""
    guard, sources = Guard(), sources_of(results)
    analyses, warnings = [], []
    for source in sources:
        parts, further = describe(guard, source), _further_sections(guard, source)
        shared = {"promises": promises(source), "not_tested": not_tested(source)}
        analyses.append({"source": source, "sections": further, **shared, **parts})
        concerns = [text for own in further.values() for one in own for text in one.concerns]
        prefix = f"{source.title}: " if len(sources) > 1 else ""
        texts = *source.result.warnings, *parts["concerns"], *concerns
        warnings += [prefix + _plain(text) for text in texts]
    rotatable = guard.figure("the rotatable view", viewer, guard, sources)
    warnings = list(dict.fromkeys([*warnings, *guard.failures]))
    page = render(
        template, title=title, analyses=analyses, viewer=rotatable, warnings=warnings, **context
    )
    write_text(path, str(page))
    return path


def _further_sections(guard: Guard, source: Source) -> dict[str, list[Section]]:
    """By their place on the page."""

    def written(writers: Sequence[sections.SectionWriter]) -> list[Section]:
        found: list[Section] = []
        for write in writers:
            what = f"the {write.__name__.replace('_', ' ')}"
            found += guard.attempt(what, lambda own: list(own(guard, source)), write) or []
        return found

    return {
        "results": written(sections.RESULTS),
        "participants": written(sections.PARTICIPANTS if source.is_group else []),
        "diagnostics": written(sections.DIAGNOSTICS),
    }


def _plain(warning: str) -> str:
    """Spell out the structure where a warning begins by saying which step gave it."""
    warning = _reworded(warning)
    start = re.match(r"((?:[\w-]+, )*)(?:hemi-([LR])|subcortex): ", warning)
    if not start:
        return warning
    structure = f"{SIDES[start[2]]} hemisphere" if start[2] else "Subcortex"
    place = ", ".join([structure, *start[1].split(", ")[:-1]])
    return f"{place}: {warning[start.end() :]}"


def _reworded(warning: str) -> str:
    """Two warnings that release 0.2 stored in its records, in plain words."""
    if "Less than half of the voxels have data in" in warning:
        return re.sub(r"\b[A-Z]+(_[A-Z]+)+\b", lambda own: f"the {structure_name(own[0])}", warning)
    return re.sub(
        "The first 1 volumes (of .*) are (far noisier than the rest), and are",
        r"The first volume \1 is \2, and is",
        warning,
    )
