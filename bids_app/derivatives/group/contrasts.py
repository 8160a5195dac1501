"""The contrasts that a group has: those asked for, and those that its participants have maps of.

A Stats Model that compares runs or sessions fits each condition apart in each, as ``a_ses-1`` and
``a_ses-2``. The weights on those fields can be a participant's own, as for a slope over their own
months, or a mean after a lost run.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from bids_app.derivatives.record import ParticipantRecord
from bids_app.design.contrasts import file_label, on_common_scale, scale_warnings, weighted_sum
from bids_app.errors import DataError
from bids_app.glm.contrasts import Contrast
from bids_app.group.study import common_peaks

Definitions = dict[str, Contrast]  # of one contrast, by the prefix of each analysis that has it


@dataclass(frozen=True, eq=False)
class GroupContrasts:
    """One whose weights are each participant's own weighs only a field of its own name."""

    typed: tuple[Contrast, ...]
    scaled: tuple[Contrast, ...]  # the same, on the group's scale of the regressors
    own: dict[str, Definitions]  # by name, as the participants have them
    own_scaled: dict[str, Definitions]
    warnings: tuple[str, ...]


def fields_of(records: Iterable[ParticipantRecord]) -> list[str]:
    return list(dict.fromkeys(name for record in records for name in record.fields))


def conditions_of(record: ParticipantRecord) -> dict[str, str]:
    """By field, the condition that it estimates, such as a for a_ses-1."""
    named = {name for run in record.regressors["Runs"] for name in run["Events"]}
    conditions = {name: name for name in record.fields}
    for name in conditions.keys() - named:
        fitting = [one for one in named if name.startswith(f"{one}_")]
        conditions[name] = max(fitting, key=len, default=name)
    return conditions


def condition_peaks(record: ParticipantRecord) -> dict[str, float]:
    """What each condition's regressors were divided by."""
    return {name: record.regressor_peaks[field] for field, name in conditions_of(record).items()}


def agreed_contrasts(records: Iterable[ParticipantRecord]) -> list[Contrast]:
    """Those whose name means the same to all who have it. A conjunction may name them."""
    found: dict[str, list[Contrast]] = {}
    for maps in (maps for record in records for maps in record.maps):
        found.setdefault(maps.contrast, []).append(maps.definition)
    return [first for first, *others in found.values() if all(c.rows == first.rows for c in others)]


def group_contrasts(
    records: Sequence[ParticipantRecord], asked: Sequence[Contrast]
) -> GroupContrasts:
    """Those ``asked`` for now, and every one that a participant has maps of."""
    by_prefix, fields = {record.names.prefix: record for record in records}, fields_of(records)
    found: dict[str, Definitions] = {}
    for prefix, record in by_prefix.items():
        for maps in record.maps:
            found.setdefault(file_label(maps.contrast), {})[prefix] = maps.definition

    known = {*fields, *(name for record in records for name in conditions_of(record).values())}
    given, warnings = {}, []
    for contrast in asked:
        definitions = found.get(file_label(contrast.name), {})
        if any(_is_spread(contrast, own, by_prefix[key]) for key, own in definitions.items()):
            continue
        if set(contrast.fields) <= set(fields):
            given[file_label(contrast.name)] = contrast
        elif set(contrast.fields) & known:
            warnings.append(
                f"The contrast {contrast.name!r} is left out, since nobody has all its conditions."
            )

    chosen, own = {}, {}
    for label, definitions in found.items():
        first = next(iter(definitions.values()))
        if label in given or not _are_own(definitions, by_prefix):
            chosen[label] = first
        elif first.test == "conjunction":
            warnings.append(
                f"The conjunction {first.name!r} is left out, since its weights on runs or "
                "sessions differ between participants. Its contrasts each have maps."
            )
        else:
            own[first.name], chosen[label] = definitions, _stand_in(first)
    typed = sorted((chosen | given).values(), key=lambda contrast: contrast.name in fields)
    peaks = common_peaks(record.regressor_peaks for record in records)
    shared = [contrast for contrast in typed if contrast.name not in own]
    return GroupContrasts(
        typed=tuple(typed),
        scaled=tuple(c if c.name in own else on_common_scale(c, peaks) for c in typed),
        own=own,
        own_scaled={name: _on_group_scale(each, by_prefix, peaks) for name, each in own.items()},
        warnings=(*warnings, *scale_warnings(shared, peaks)),
    )


def _has_cells(contrast: Contrast, record: ParticipantRecord) -> bool:
    conditions = conditions_of(record)
    return any(conditions[name] != name for name in contrast.fields)


def _is_spread(asked: Contrast, own: Contrast, record: ParticipantRecord) -> bool:
    """Whether ``own`` is the contrast ``asked``, spread over a participant's runs or sessions."""
    if not _has_cells(own, record) or (own.test, len(own.rows)) != (asked.test, len(asked.rows)):
        return False
    conditions = conditions_of(record)
    for wanted, row in zip(asked.rows, own.rows, strict=True):
        sums = dict.fromkeys(wanted, 0.0)
        for name, weight in row.items():
            sums[conditions[name]] = sums.get(conditions[name], 0) + weight
        if not all(math.isclose(w, wanted.get(name, 0), abs_tol=1e-9) for name, w in sums.items()):
            return False
    return True


def _is_derived(contrast: Contrast) -> bool:
    """Whether its expression was written from its weights, and not typed."""
    return contrast.expression == weighted_sum("", contrast.rows, contrast.test).expression


def _are_own(definitions: Definitions, records: Mapping[str, ParticipantRecord]) -> bool:
    """Whether one model gave each their own weights. Any other difference is an error."""
    (owner, first), *others = definitions.items()
    odd = [key for key, own in others if (own.test, own.rows) != (first.test, first.rows)]
    has_cells = any(_has_cells(own, records[key]) for key, own in definitions.items())
    if not odd:
        # The others' weights say nothing of someone whose own runs could not estimate it.
        able = [key for key, record in records.items() if set(first.fields) <= set(record.fields)]
        return has_cells and _is_derived(first) and len(able) > len(definitions)
    typed = {own.expression for own in definitions.values() if not _is_derived(own)}
    remedy = "Say which is meant with --contrast or --f-contrast."
    if has_cells and len(typed) <= 1:
        models = {key: _model_state(records[key]) for key in definitions}
        odd = [key for key, state in models.items() if state != models[owner]]
        if not odd:
            return True
        remedy = (
            "They were fitted with different versions of the Stats Model. Run the participant "
            "level for everyone with the present one; fits that it does not change are kept."
        )
    raise DataError(
        f"The contrast {first.name!r} is {definitions[odd[0]].expression!r} for {odd[0]}, but "
        f"{first.expression!r} for {owner}. {remedy}"
    )


def _model_state(record: ParticipantRecord) -> str | None:
    return record.fingerprints.sources.get(record.settings.stats_model or "")


def _stand_in(like: Contrast) -> Contrast:
    names = [like.name] if like.test == "t" else [f"{like.name} {n}" for n in range(len(like.rows))]
    expression = "each participant's own weights on their runs or sessions"
    return replace(like, expression=expression, rows=tuple({name: 1.0} for name in names))


def _on_group_scale(
    definitions: Definitions, records: Mapping[str, ParticipantRecord], peaks: Mapping[str, float]
) -> Definitions:
    """The models bring each field to its median peak, ``peaks``, but it needs its condition's."""
    common, scaled = common_peaks(map(condition_peaks, records.values())), {}
    for key, contrast in definitions.items():
        wanted = {field: common[name] for field, name in conditions_of(records[key]).items()}
        rows = tuple(
            {field: weight * wanted[field] / peaks[field] for field, weight in row.items()}
            for row in on_common_scale(contrast, wanted).rows
        )
        scaled[key] = replace(contrast, rows=rows)
    return scaled
