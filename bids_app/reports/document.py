"""What the participant's and the group's reports share."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from bids_app.derivatives.results import Result
from bids_app.formats.atomic import write_text
from bids_app.reports import sections
from bids_app.reports.page import SIDES, Guard, Section, render
from bids_app.reports.promises import promises
from bids_app.reports.source import Source, sources_of
from bids_app.reports.viewer import viewer


def write_report(
    path: Path,
    template: str,
    title: str,
    results: Sequence[Result],
    describe: Callable[[Guard, Source], dict[str, Any]],
) -> Path:
    """``describe`` gives the template's parts for one analysis, and its ``concerns``."""
    guard, sources = Guard(), sources_of(results)
    analyses, warnings = [], []
    for source in sources:
        parts = describe(guard, source)
        further = _further_sections(guard, source)
        parts["concerns"] += [
            text for own in further.values() for section in own for text in section.concerns
        ]
        analyses.append(
            {"source": source, "promises": promises(source), "sections": further, **parts}
        )
        prefix = f"{source.title}: " if len(sources) > 1 else ""
        warnings += [
            prefix + _plain(text) for text in (*source.result.warnings, *parts["concerns"])
        ]
    rotatable = guard.figure("the rotatable view", viewer, guard, sources)
    warnings = list(dict.fromkeys([*warnings, *guard.failures]))
    page = render(template, title=title, analyses=analyses, viewer=rotatable, warnings=warnings)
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
    start = re.match(r"((?:[\w-]+, )*)(?:hemi-([LR])|subcortex): ", warning)
    if not start:
        return warning
    structure = f"{SIDES[start[2]]} hemisphere" if start[2] else "Subcortex"
    place = ", ".join([structure, *start[1].split(", ")[:-1]])
    return f"{place}: {warning[start.end() :]}"
