"""What a cohort and its design settle before anything is fitted: the rows, and the models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_app.derivatives.group.cohorts import Cohort, GroupQuery
from bids_app.derivatives.group.contrasts import GroupContrasts
from bids_app.derivatives.group.rows import Row, RowFit
from bids_app.derivatives.record import DesignRecord, ParticipantRecord
from bids_app.design.covariates import row_name
from bids_app.design.group_designs import GroupDesign
from bids_app.errors import DataError, UsageError
from bids_app.group.contrasts import FEWEST_DOF, MIXED_MODELS, fewest_participants
from bids_app.group.sandwich import design_dof
from bids_app.wording import listed

_DEFAULT_MODELS = _WITH_F_TESTS = ("population", "joint")


def rows_of(cohort: Cohort, query: GroupQuery, contrasts: GroupContrasts) -> tuple[Row, ...]:
    """The rows of the design. They take the cohort's members in order."""

    def fit(record: ParticipantRecord, weight: float) -> RowFit:
        keys, prefix = record.fingerprints, record.names.prefix
        own = {name: each[prefix] for name, each in contrasts.own_scaled.items() if prefix in each}
        return RowFit({"bayesian": keys.fit, "classical": keys.classical}, weight, own)

    rows = []
    for who, results in cohort.results.items():
        name, records = row_name(who, None), [result.record for result in results]
        if query.by_session:
            rows += [
                Row(row_name(who, r.session), name, r.session, (fit(r, 1.0),)) for r in records
            ]
        else:
            weights = (1.0, -1.0) if query.paired else (1 / len(records),) * len(records)
            rows.append(Row(name, name, None, tuple(map(fit, records, weights))))
    return tuple(rows)


@dataclass(frozen=True)
class Models:
    """The models that can be fitted, and what must be said of the rest."""

    names: tuple[str, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def possible_models(
    asked: Sequence[str] | None, classical: bool, design: GroupDesign, contrasts: GroupContrasts
) -> Models:
    """Of those ``asked`` for, or by default, the ones that can honour the design."""
    models, notes = [*(asked or _DEFAULT_MODELS), *["classical"] * classical], []
    if design.dependence.links_rows and (unable := [m for m in models if m not in MIXED_MODELS]):
        models = [model for model in models if model not in unable]
        why = (
            f"There are no {listed(unable, 'or')} maps: only the population model and the "
            "classical test allow for sessions or relatives that go together."
        )
        if not models:
            raise UsageError(f"{why} Use --group-model population.")
        notes.append(why)
    too_few = {model: lack for model in models if (lack := _too_few(model, design))}
    if len(too_few) == len(models):
        remedy = (
            "simplify the design" if design.dependence.links_rows else "use --group-model joint"
        )
        raise DataError(f"{' '.join(too_few.values())} Fit more participants, or {remedy}.")
    models = [model for model in models if model not in too_few]

    warnings = list(too_few.values())
    taken = {name for part in design.regressions for name in part.contrasts or ()}
    for name in sorted(taken - {contrast.name for contrast in contrasts.typed}):
        warnings.append(
            f"A Filter of the model names the contrast {name!r}, which this group does not have."
        )
    has_f_test = design.f_terms or any(contrast.test == "F" for contrast in contrasts.typed)
    if has_f_test and not set(models) & set(_WITH_F_TESTS):
        warnings.append("The F tests get no maps: only the population and joint models have them.")
    if "population" not in models and any(c.test == "conjunction" for c in contrasts.typed):
        warnings.append("The conjunctions get no group maps: only the population model has them.")
    if contrasts.own:
        notes.append(
            f"For {listed(map(repr, contrasts.own))}, each participant gives their own contrast of "
            "their runs or sessions."
        )
    return Models(tuple(models), tuple(warnings), tuple(notes))


def _too_few(model: str, design: GroupDesign) -> str | None:
    for part in design.regressions:
        participants, fewest = len(part.matrix), fewest_participants(model, part.matrix.shape[1])
        if participants < fewest:
            return (
                f"The {model} model needs at least {fewest} participants for this design, and "
                f"there {'is' if participants == 1 else 'are'} {participants}, so it is left out."
            )
    if design.dependence.links_rows:
        matrix = design.matrix.to_numpy(float)
        weights = (term[None] @ np.linalg.pinv(matrix) for term in design.terms.values())
        most = max(design_dof(matrix, own, design.dependence) for own in weights)
        if most < FEWEST_DOF[model]:
            return (
                f"The {model} model needs {FEWEST_DOF[model]} degrees of freedom, and the people "
                f"or families of this design leave {most}, so it is left out."
            )
    return None


def design_record(design: GroupDesign) -> DesignRecord:
    dependence, names = design.dependence, [str(name) for name in design.matrix.index]
    return DesignRecord(
        columns=list(design.matrix.columns),
        rows=design.matrix.to_numpy(float).tolist(),
        centred=design.centres,
        regressions=len(design.regressions),
        row_names=names,
        variance_groups=[dependence.group_names[code] for code in dependence.groups],
        family_column=design.family_column,
        families=dependence.family_codes(len(names)).tolist() if design.family_column else [],
    )
