"""The part of a methods paragraph that says what data were fitted, and what was left out."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from bids_app.derivatives.record import GroupRecord, ParticipantRecord, Record
from bids_app.geometry.structure import SUBCORTEX
from bids_app.glm import wild
from bids_app.reports import references as ref
from bids_app.wording import counted, listed

# Only its warning tells of a run that never reached the fit.
_RUN_LEFT_OUT = re.compile(r"(?!The |')[^:]*\S is left out( as aborted)?: ")
_MOST_NAMED = 4  # participants in a sentence


def span(values: Iterable[float]) -> str:
    """``2``, or ``2 to 5``."""
    low, *higher = sorted(set(values))
    return f"{low:,g} to {higher[-1]:,g}" if higher else f"{low:,g}"


def data_sentence(records: Sequence[ParticipantRecord]) -> str:
    runs = [run for record in records for run in record.runs]
    count = span(len(record.runs) for record in records)
    data = (
        f"{count} run{'' if count == '1' else 's'} of {span(run.volumes for run in runs)} volumes "
        f"(TR {span(run.repetition_time for run in runs)} s)"
    )
    people = len({record.participant for record in records})
    if len(records) == 1:
        return f"The data were {data}."
    return f"Each participant contributed {data}{' a session' if people < len(records) else ''}."


def runs_left_out(records: Sequence[ParticipantRecord]) -> str:
    count = sum(bool(_RUN_LEFT_OUT.match(text)) for record in records for text in record.warnings)
    if not count:
        return ""
    runs = counted(count, "further run was", "further runs were")
    return f"{runs} left out as aborted or incomplete."


def volumes_left_out(records: Sequence[ParticipantRecord]) -> str:
    runs = [run for record in records for run in record.runs]
    total = sum(len(run.censored) for run in runs)
    if not total:
        return "No volume was left out."
    unsteady, far = sum(len(run.unsteady) for run in runs), sum(len(run.wild) for run in runs)
    moved = any(record.settings.fd_threshold is not None for record in records)
    causes = {
        "as dummy scans" + (" or for motion" if moved else ""): total - unsteady - far,
        "as unsteady (at the start of a run, and far noisier than the rest)": unsteady,
        f"as wild (missing, or with over {wild.RATIO:g} times the residual power of the run's "
        "median volume)": far,
    }
    found = {cause: count for cause, count in causes.items() if count}
    why = f" {next(iter(found))}"
    if len(found) > 1:
        why = f": {listed(f'{count:,} {cause}' for cause, count in found.items())}"
    verb = "was" if total == 1 else "were"
    return f"Of the {sum(run.volumes for run in runs):,} volumes, {total:,} {verb} left out{why}."


def sessions_sentence(record: ParticipantRecord) -> str:
    count = len({run.session for run in record.runs})
    return f"The runs of {count} sessions were fitted together." if count > 1 else ""


def dummy_scans_sentence(record: Record) -> str:
    count = record.settings.dummy_scans
    return f"Each run began with {counted(count, 'dummy scan')}." if count else ""


def motion_sentence(record: Record) -> str:
    limit = record.settings.fd_threshold
    if limit is None:
        return ""
    return (
        f"Volumes with a framewise displacement ({ref.POWER.citation}) above {limit:g} mm "
        "were censored."
    )


def surface_sentence(record: ParticipantRecord) -> str:
    given = record.input
    sides = {name: own for name, own in record.structures.items() if name != SUBCORTEX}
    if not sides:
        return "The cortex was not analysed."
    which = {"L": "Only the left hemisphere", "R": "Only the right hemisphere"}.get("".join(sides))
    space = " ".join(filter(None, (record.space, record.density)))
    meshes = " or ".join(dict.fromkeys(side.geometry for side in sides.values()))
    text = f"{which or 'Each hemisphere'} was fitted in {space} space, on {meshes}."
    if given.kind != "volume":
        return text
    return (
        f"The volumes, in {given.space} space, were brought to the surface by averaging between "
        f"the white and pial surfaces. {text}"
    )


def subcortex_sentence(record: Record) -> str:
    if SUBCORTEX not in record.structures:
        return "The subcortex and cerebellum were not analysed."
    mesh, origin = record.structures[SUBCORTEX].mesh, ""
    if mesh.get("Files"):
        labels = re.sub(
            r"^sub-[^_]+_(ses-[^_]+_)?", "the participant's ", Path(mesh["Files"][0]).name
        )
        origin = (
            f" They were the volumes' own voxels, in {mesh['Space']} space and not interpolated, "
            f"each labelled by the nearest voxel of {labels}."
        )
    return (
        "The voxels of the subcortex and cerebellum were fitted as one three-dimensional lattice, "
        f"which linked neighbours only within the same structure.{origin}"
    )


def locations_sentence(records: Sequence[ParticipantRecord]) -> str:
    counts: dict[str, list[int]] = {}
    for record in records:
        totals: dict[str, int] = {}
        for name, own in record.structures.items():
            if not (own.model and own.model.vertices):
                return ""
            noun = "voxels" if name == SUBCORTEX else "vertices"
            totals[noun] = totals.get(noun, 0) + own.model.vertices
        for noun, total in totals.items():
            counts.setdefault(noun, []).append(total)
    wall = "the medial wall and " if "vertices" in counts else ""
    sizes = listed(f"{span(own)} {noun}" for noun, own in counts.items())
    return f"Without {wall}the locations that had no usable signal, {sizes} were fitted."


def participants_left_out(record: GroupRecord) -> str:
    by_contrast: dict[str, set[str]] = {}
    for maps in record.maps:
        for summary in maps.summary.values():
            by_contrast.setdefault(maps.contrast, set()).update(summary.left_out or ())
    together: dict[tuple[str, ...], list[str]] = {}
    for contrast, names in by_contrast.items():
        if names:
            together.setdefault(tuple(sorted(names)), []).append(contrast)
    sentences = []
    for lacking, contrasts in together.items():
        noun = "session" if "_ses-" in lacking[0] else "participant"
        who = listed(lacking) if len(lacking) <= _MOST_NAMED else counted(len(lacking), noun)
        subject = "contrast {} was" if len(contrasts) == 1 else "contrasts {} were"
        sentences.append(f"The {subject.format(listed(contrasts))} estimated without {who}.")
    return " ".join(sentences)
