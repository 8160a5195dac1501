"""The four group models, behind one call."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_app.errors import DataError
from bids_app.glm.contrasts import Contrast
from bids_app.group.joint import joint_posteriors, pooled_hyperparameters
from bids_app.group.second_level import Regression, SecondLevel
from bids_app.group.study import Study
from bids_app.inference.estimate import Estimate
from bids_app.inference.excursions import Mixture
from bids_app.inference.posterior import draw_posterior
from bids_app.settings import GROUP_MODELS, ModelSettings, check_choice
from bids_app.spatial.model import hyperparameter_table

log = logging.getLogger(__name__)

SAMPLES = 20
# A t distribution has a variance from three degrees of freedom on.
_FEWEST_DOF = {"population": 3, "joint": 0, "two-level": 1, "two-level-sampled": 1}
_MOST_MAPS, _MOST_SAMPLED_MAPS, _FEWEST_SAMPLED_DRAWS = 64, 16, 128


@dataclass(frozen=True, eq=False)
class GroupContrast:
    """A contrast of fields, the members who have them, and each term's weights on those members."""

    contrast: Contrast
    members: tuple[int, ...]
    design: np.ndarray
    terms: dict[str | None, np.ndarray]

    def participants_summary(self, study: Study) -> dict[str, list[str]]:
        names = dict(enumerate(member.name for member in study.members))
        return {
            "Participants": [names.pop(number) for number in self.members],
            "LeftOut": list(names.values()),
        }


def fewest_participants(model: str, design_columns: int) -> int:
    return design_columns + _FEWEST_DOF[model]


def group_contrast(
    study: Study,
    model: str,
    contrast: Contrast,
    design: pd.DataFrame | None,
    terms: Mapping[str | None, np.ndarray] | None,
) -> GroupContrast:
    """Raises DataError if the members who have the contrast cannot answer it."""
    name, members = contrast.name, study.having(contrast.fields)
    whole = np.ones((len(study.members), 1)) if design is None else design.to_numpy(float)
    matrix, needed = whole[list(members)], fewest_participants(model, whole.shape[1])
    if len(members) < needed:
        raise DataError(
            f"The {model} model needs {needed} participants, and {len(members)} have the contrast "
            f"{name!r}."
        )
    sizes = np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    inverse, shares = np.linalg.pinv(matrix / sizes, rcond=1e-8), {}
    for term, wanted in (terms or {None: np.ones(1)}).items():
        scaled = np.asarray(wanted) / sizes
        shares[term] = scaled @ inverse
        if np.abs(shares[term] @ matrix / sizes - scaled).max() > 1e-6 * np.abs(scaled).max():
            raise DataError(
                f"The group design cannot estimate {term or 'the mean'} from the participants who "
                f"have the contrast {name!r}. Simplify the design."
            )
    test = GroupContrast(contrast, members, matrix, shares)
    if absent := ", ".join(test.participants_summary(study)["LeftOut"]):
        log.warning("The contrast %r leaves out %s, for lack of a condition.", name, absent)
    return test


def fit_group_model(
    study: Study,
    model: str,
    contrasts: Sequence[Contrast],
    design: pd.DataFrame | None,
    terms: Mapping[str | None, np.ndarray] | None,
    settings: ModelSettings,
) -> Iterator[Estimate]:
    """Each contrast of fields, for each term: weights on the ``design``'s columns."""
    check_choice("The group model", model, GROUP_MODELS)
    tests = []
    for contrast in contrasts:
        try:
            tests.append(group_contrast(study, model, contrast, design, terms))
        except DataError as error:
            log.warning("%s It gets no %s maps.", error, model)
    if model == "joint":
        return _joint(study, tests, settings)
    return second_level(study, model, tests, settings)


def _joint(study: Study, tests: list[GroupContrast], settings: ModelSettings) -> Iterator[Estimate]:
    table = hyperparameter_table(
        pooled_hyperparameters(study), study.fields, study.structure.dimension
    )
    converged = all(entry.converged for entries in study.entries for entry in entries)
    common = {"Hyperparameters": table.to_dict("index"), "Convergence": {"Converged": converged}}
    for members in dict.fromkeys(test.members for test in tests):
        alike = [test for test in tests if test.members == members]
        terms = alike[0].terms
        posteriors = joint_posteriors(study, members, np.array(list(terms.values())), settings)
        for test in alike:
            for term, posterior in zip(terms, posteriors, strict=True):
                effect = posterior.combine(test.contrast.matrix(study.fields)[0])
                summary = common | posterior.summary() | test.participants_summary(study)
                yield Estimate(test.contrast, "joint", effect, summary, term)


def second_level(
    study: Study, model: str, tests: list[GroupContrast], settings: ModelSettings
) -> Iterator[Estimate]:
    """The population and two-level models."""
    sampled, size = model == "two-level-sampled", int(study.mask.sum())
    count, most = (SAMPLES, _MOST_SAMPLED_MAPS) if sampled else (1, _MOST_MAPS)
    regressions = {q: [Regression(q.design, size, most) for _ in range(count)] for q in tests}
    for test, row, maps in _maps(study, model, tests, settings):
        for regression, values in zip(regressions[test], maps, strict=True):
            regression.add(row, values)
    extras: dict[GroupContrast, dict[str, Any]] = {
        q: dict(q.participants_summary(study)) for q in tests
    }
    if model == "population":
        variances = {q: regressions[q][0].variance for q in tests}
        for test, row, maps in _maps(study, model, tests, settings):
            score = regressions[test][0].deviation(row, maps[0], variances[test])
            name = study.members[test.members[row]].name
            extras[test].setdefault("Outliers", {})[name] = score
    if sampled:
        settings = replace(settings, draws=max(_FEWEST_SAMPLED_DRAWS, settings.draws // SAMPLES))
    level = SecondLevel(study.structure, study.mask, study.unit, settings, model != "population")
    for test in tests:
        for term, weights in test.terms.items():
            effects, summaries = zip(
                *(
                    level.fit(regression, weights, test.contrast.name, f"group {sample}")
                    for sample, regression in enumerate(regressions[test])
                ),
                strict=True,
            )
            effect = Mixture(effects) if sampled else effects[0]
            # The least converged fit speaks for all the samples.
            summary = min(summaries, key=lambda one: one["Convergence"]["Converged"])
            summary |= {"Draws": effect.draws} | extras[test]
            yield Estimate(test.contrast, model, effect, summary, term)


def _maps(
    study: Study, model: str, tests: list[GroupContrast], settings: ModelSettings
) -> Iterator[tuple[GroupContrast, int, np.ndarray]]:
    """Each member's data for each test, within the mask, with its row in that design."""
    few_draws = replace(settings, draws=2 * SAMPLES)  # one of each antithetic pair is used
    for number in range(len(study.members)):
        sums: dict[GroupContrast, Any] = {q: 0.0 for q in tests if number in q.members}
        for session, fit in study.fits(number) if sums else ():
            factors = session.weight * study.factors(session, fit.fields)
            if model != "population":
                posterior = draw_posterior(fit.under(few_draws))
            for test in sums:
                weights = factors * test.contrast.matrix(fit.fields)[0]
                if model == "population":
                    maps = fit.estimate(weights)[None]
                else:
                    effect = posterior.combine(weights)
                    spread = 0 if model == "two-level" else effect.deviations[:, :SAMPLES].T
                    maps = effect.mean[None] + spread
                sums[test] += maps[:, study.mask]
        for test, maps in sums.items():
            yield test, test.members.index(number), maps
