"""How much people differ within each group of the design, and which rows go together."""

from collections.abc import Iterator

from markupsafe import Markup

from bids_app.derivatives.record import GroupRecord
from bids_app.reports.page import Guard, Section, render
from bids_app.reports.source import Source
from bids_app.wording import counted, structure_name

_SHARED = {"person": "a person's sessions", "family": "relatives"}


def spread_sections(guard: Guard, source: Source) -> Iterator[Section]:
    """A table of the standard deviation between people, by contrast, group and structure."""
    spreads: dict[tuple[str, str], dict[str, float | None]] = {}
    shares: dict[tuple[str, str], dict[str, float | None]] = {}
    for maps in (maps for maps in source.result.maps if maps.method == "population"):
        for structure, summary in maps.summary.items():
            for group, spread in (summary.spread or {}).items():
                spreads.setdefault((maps.contrast, group), {}).setdefault(structure, spread)
            for kind, share in (summary.shared_variance or {}).items():
                shares.setdefault((maps.contrast, _SHARED[kind]), {}).setdefault(structure, share)

    def table() -> Markup:
        structures = {name: structure_name(name) for name in source.record.structures}
        context = {"structures": structures, "units": source.record.units}
        return render("between_people", spreads=spreads, shares=shares, **context)

    if spreads:
        yield Section("Spread between people", guard.figure("the groups' spread", table))


def dependence_sentence(record: GroupRecord) -> str:
    """For the methods: the rows of the design, and the variances that were estimated."""
    design, sentences = record.design, []
    if len(design.rows) > len(record.participants):
        sentences.append(
            f"The rows of the design were {len(design.rows)} sessions, and the sessions of one "
            "participant shared a random intercept."
        )
    if design.family_column:
        sentences.append(
            f"Participants with the same {design.family_column} shared a random intercept "
            f"({counted(len(set(design.families)), 'cluster')})."
        )
    groups = list(dict.fromkeys(design.variance_groups))
    if len(groups) > 1 and record.models.keys() & {"population", "classical"}:
        sentences.append(
            f"The variance between participants was estimated for each group ({'; '.join(groups)}) "
            "that had at least four of them."
        )
    return " ".join(sentences)
