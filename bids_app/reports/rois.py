"""A section for each region of interest: its place, effects, verdicts and time courses."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from markupsafe import Markup

from bids_app.derivatives.record import Record, RoiRecord
from bids_app.derivatives.rois.group import MEAN
from bids_app.derivatives.tables import read_table, text_value
from bids_app.geometry.structure import SUBCORTEX
from bids_app.places import DEFAULT_TOP, Place
from bids_app.reports import figures, roi_charts
from bids_app.reports.definitions import term_name
from bids_app.reports.drawings import roi_drawing
from bids_app.reports.page import Finding, Guard, Section, number, render, short
from bids_app.reports.source import Source
from bids_app.wording import listed


def roi_sections(guard: Guard, source: Source) -> Iterator[Section]:
    entry = source.record.rois
    if entry is None or not entry.maps:
        return
    tables = guard.attempt("the regions of interest", _read_tables, source, entry) or {}
    for row, name in enumerate(entry.places):
        own = {kind: table[table["roi"] == text_value(name)] for kind, table in tables.items()}
        results = _results(source, entry, own)
        picture = guard.figure(f"the region {name}", _picture, source, entry, row)
        body = render(
            "roi",
            definition=definition(entry, name),
            picture=picture,
            results=results,
            effects=guard.figure(f"the effects in {name}", roi_charts.effects, results),
            courses=guard.figure(
                f"the time courses in {name}", roi_charts.time_courses, own.get("timecourses")
            ),
            units=source.units,
            is_group=source.is_group,
            files=list(entry.tables.values()),
        )
        findings = [Finding(one["about"], one["phrase"], one["is_found"]) for one in results]
        concerns = entry.warnings if row == 0 else ()
        yield Section(f"Region {name}", body, findings=findings, concerns=concerns)


def _read_tables(source: Source, entry: RoiRecord) -> dict[str, pd.DataFrame]:
    return {kind: read_table(source.result.file(name)) for kind, name in entry.tables.items()}


def _picture(source: Source, entry: RoiRecord, row: int) -> Markup:
    drawing = roi_drawing(source, row)
    if not drawing.maps:
        return Markup()
    tiles = list(source.views) if drawing.maps.keys() - {SUBCORTEX} else []
    if SUBCORTEX in drawing.maps:
        tiles += map(source.slices.tile, source.slices.choose(drawing.maps[SUBCORTEX].ravel()))
    file, name = source.path_of(next(iter(entry.maps.values()))), list(entry.places)[row]
    return figures.figure(drawing, tiles, [file, f"roi_{row + 1}.png", f"--map={name}"])


def _results(
    source: Source, entry: RoiRecord, tables: dict[str, pd.DataFrame]
) -> list[dict[str, Any]]:
    """A region's rows that have an effect, each with its words and its participants' effects."""
    results: list[dict[str, Any]] = []
    if "rois" not in tables:
        return results
    for row in tables["rois"].dropna(subset="p").to_dict("records"):
        is_mean = row.get("term", MEAN) == MEAN and MEAN not in getattr(source.record, "terms", ())
        about = row["contrast"] if is_mean else f"{row['contrast']}, {term_name(row['term'])}"
        people = []
        if is_mean and "participants" in tables:
            people = _people(source, tables["participants"], row["contrast"])
        words = _words(row, entry.negligible, source)
        results.append({str(key): value for key, value in row.items()} | words)
        results[-1] |= {"about": about, "people": people, "is_found": row["verdict"] == "present"}
    return results


def _people(source: Source, table: pd.DataFrame, contrast: str) -> list[tuple[str, float]]:
    """Each person's effect: the mean of their sessions', or for --paired the difference."""
    own = table[table["contrast"] == contrast]
    effects = own.groupby("participant_id")["effect"].mean()
    if paired := source.record.paired:
        by_session = own.pivot_table("effect", "participant_id", "session").reindex(columns=paired)
        effects = by_session[paired[0]] - by_session[paired[1]]
    return list(effects.dropna().items())


def _words(row: dict[Any, Any], negligible: float | None, source: Source) -> dict[str, str]:
    """The verdict as a ``phrase`` for the summary, and as a ``sentence``."""
    like = max(abs(row["effect_low"]), abs(row["effect_high"]))
    effect, low, high = (number(row[f"effect{end}"], 3, like) for end in ("", "_low", "_high"))
    p = "p < 0.0001" if row["p_holm"] < 1e-4 else f"p = {number(row['p_holm'], 2)}"
    numbers = f"{effect}{source.unit} (95% interval {low} to {high}), corrected {p}"
    sentence = f"The effect is {row['verdict']}: {numbers}."
    if negligible is None:
        if row["verdict"] == "undecided":
            sentence += " That does not show it to be absent."
    elif row["verdict"] == "negligible":
        sentence += f" Its 90% interval lies within ±{short(negligible)}{source.unit}."
    elif row["verdict"] == "undecided":
        sentence += (
            f" An effect of {short(negligible)}{source.unit} would be found four times in five "
            f"with {number(row['data_needed'], 2)} times the "
            f"{'participants' if source.is_group else 'runs'}."
        )
    return {"phrase": f"{row['verdict']}: {numbers}", "sentence": sentence}


def definition(entry: RoiRecord, name: str) -> str:
    """A region's place and localizer, as a phrase."""
    terms = Place.parse(entry.places[name]).terms
    place = " + ".join(getattr(term, "name", None) or str(term) for term in terms)
    if name not in entry.localizers:
        return place
    top, localizer = short(entry.localizer_top or DEFAULT_TOP), entry.localizers[name]
    return f"each participant's {top}% of {place} with the highest z for {localizer}"


def roi_sentences(record: Record) -> str:
    """For the methods paragraph."""
    entry = record.rois
    if entry is None or not entry.maps:
        return ""
    regions = listed(f"{name} ({definition(entry, name)})" for name in entry.places)
    sentences = [
        f"The {'region' if len(entry.places) == 1 else 'regions'} of interest "
        f"{'was' if len(entry.places) == 1 else 'were'} {regions}."
    ]
    if entry.localizers:
        sentences.append(
            "Locations were chosen on data that were not measured: a localizer of another task, "
            "or for one of the same task the other runs, with each run left out in turn."
        )
    sentences.append(
        "A region's effect was the area-weighted mean of the estimates without the spatial prior, "
        "and its variance came from the same mean of the residuals."
    )
    if record.participant is None:
        sentences.append("The participants' means were regressed on the group's design.")
    sentences.append(
        "Each effect had a two-sided t test, corrected over the regions by Holm's method."
    )
    if entry.negligible:
        unit = "% signal change" if record.settings.scaling else ""
        sentences.append(
            "It was called negligible if its 90% interval lay within "
            f"±{short(entry.negligible)}{unit}."
        )
    if "timecourses" in entry.tables:
        sentences.append(
            "Time courses were finite impulse response fits to each region's mean series, with the "
            "runs' nuisance terms and an autoregressive model of their own."
        )
    return " ".join(sentences)
