"""The four group models, behind one call."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_app.errors import DataError
from bids_app.group.joint import joint_posteriors, pooled_hyperparameters
from bids_app.group.second_level import Regression, SecondLevel
from bids_app.group.study import Study
from bids_app.inference.excursions import Effect, Mixture
from bids_app.settings import GROUP_MODELS, ModelSettings, check_choice
from bids_app.spatial.model import hyperparameter_table
from bids_app.spatial.posterior import draw_posterior

log = logging.getLogger(__name__)

MEANING = {
    "population": (
        "The effect in the population that the participants were drawn from. It allows for the "
        "differences between people, so it generalises to new people."
    ),
    "joint": (
        "The average effect in these participants only; it does not generalise to new people. Each "
        "participant is shrunk toward zero, so where they share an effect it is underestimated, "
        "and the intervals are too narrow."
    ),
    "two-level": (
        "A second spatial model of the participants' posterior means. It smooths twice and ignores "
        "their uncertainty, so peaks are too low and regions too wide. Use it only for comparison."
    ),
    "two-level-sampled": (
        "The two-level model averaged over draws from the participants' posteriors. It carries "
        "their uncertainty but still smooths twice, and its regions are only approximate joint "
        "sets. Use it only for comparison."
    ),
}

SAMPLES = 20
# A t distribution has a variance from three degrees of freedom on.
_FEWEST_DOF = {"population": 3, "joint": 0, "two-level": 1, "two-level-sampled": 1}
_MOST_MAPS, _MOST_SAMPLED_MAPS, _FEWEST_SAMPLED_DRAWS = 64, 16, 128


@dataclass(frozen=True, eq=False)
class GroupResult:
    contrast: str
    term: str | None
    effect: Effect
    summary: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Question:
    """A contrast of fields, the members who have them, and each term's weights on those members."""

    name: str
    weights: Mapping[str, float]
    members: tuple[int, ...]
    design: np.ndarray
    terms: dict[str | None, np.ndarray]

    def vector(self, fields: tuple[str, ...]) -> np.ndarray:
        return np.array([self.weights.get(name, 0.0) for name in fields])

    def who(self, study: Study) -> dict[str, list[str]]:
        names = dict(enumerate(member.name for member in study.members))
        return {
            "Participants": [names.pop(number) for number in self.members],
            "LeftOut": list(names.values()),
        }


def fewest_participants(model: str, design_columns: int) -> int:
    return design_columns + _FEWEST_DOF[model]


def pose(
    study: Study,
    model: str,
    name: str,
    weights: Mapping[str, float],
    design: pd.DataFrame | None,
    terms: Mapping[str | None, np.ndarray] | None,
) -> Question:
    """Raises DataError if the members who have the contrast cannot answer it."""
    weights = {field: weight for field, weight in weights.items() if weight}
    members = study.having(list(weights))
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
    question = Question(name, weights, members, matrix, shares)
    if absent := ", ".join(question.who(study)["LeftOut"]):
        log.warning("The contrast %r leaves out %s, for lack of a condition.", name, absent)
    return question


def fit_group_model(
    study: Study,
    model: str,
    contrasts: Mapping[str, Mapping[str, float]],
    design: pd.DataFrame | None,
    terms: Mapping[str | None, np.ndarray] | None,
    settings: ModelSettings,
) -> Iterator[GroupResult]:
    """Each contrast of fields, for each term: weights on the ``design``'s columns."""
    check_choice("The group model", model, GROUP_MODELS)
    questions = []
    for name, weights in contrasts.items():
        try:
            questions.append(pose(study, model, name, weights, design, terms))
        except DataError as error:
            log.warning("%s It gets no %s maps.", error, model)
    if model == "joint":
        return _joint(study, questions, settings)
    return second_level(study, model, questions, settings)


def _joint(
    study: Study, questions: list[Question], settings: ModelSettings
) -> Iterator[GroupResult]:
    table = hyperparameter_table(pooled_hyperparameters(study), study.fields)
    converged = all(entry.converged for entries in study.entries for entry in entries)
    common = {"Hyperparameters": table.to_dict("index"), "Convergence": {"Converged": converged}}
    for members in dict.fromkeys(question.members for question in questions):
        alike = [question for question in questions if question.members == members]
        terms = alike[0].terms
        posteriors = joint_posteriors(study, members, np.array(list(terms.values())), settings)
        for question in alike:
            for term, posterior in zip(terms, posteriors, strict=True):
                effect = posterior.combine(question.vector(study.fields))
                summary = common | posterior.summary() | question.who(study)
                yield GroupResult(question.name, term, effect, summary)


def second_level(
    study: Study, model: str, questions: list[Question], settings: ModelSettings
) -> Iterator[GroupResult]:
    """The population and two-level models."""
    sampled, size = model == "two-level-sampled", int(study.mask.sum())
    count, most = (SAMPLES, _MOST_SAMPLED_MAPS) if sampled else (1, _MOST_MAPS)
    regressions = {q: [Regression(q.design, size, most) for _ in range(count)] for q in questions}
    for question, row, maps in _maps(study, model, questions, settings):
        for regression, values in zip(regressions[question], maps, strict=True):
            regression.add(row, values)
    extras: dict[Question, dict[str, Any]] = {q: dict(q.who(study)) for q in questions}
    if model == "population":
        variances = {q: regressions[q][0].variance for q in questions}
        for question, row, maps in _maps(study, model, questions, settings):
            score = regressions[question][0].deviation(row, maps[0], variances[question])
            name = study.members[question.members[row]].name
            extras[question].setdefault("Outliers", {})[name] = score
    if sampled:
        settings = replace(settings, draws=max(_FEWEST_SAMPLED_DRAWS, settings.draws // SAMPLES))
    level = SecondLevel(study.mesh, study.mask, study.unit, settings, model != "population")
    for question in questions:
        for term, weights in question.terms.items():
            effects, summaries = zip(
                *(
                    level.fit(regression, weights, question.name, f"group {sample}")
                    for sample, regression in enumerate(regressions[question])
                ),
                strict=True,
            )
            effect = Mixture(effects) if sampled else effects[0]
            # The least converged fit speaks for all the samples.
            summary = min(summaries, key=lambda one: one["Convergence"]["Converged"])
            summary |= {"Draws": effect.draws} | extras[question]
            yield GroupResult(question.name, term, effect, summary)


def _maps(
    study: Study, model: str, questions: list[Question], settings: ModelSettings
) -> Iterator[tuple[Question, int, np.ndarray]]:
    """Each member's data for each question, within the mask, with its row in that design."""
    few_draws = replace(settings, draws=2 * SAMPLES)  # one of each antithetic pair is used
    for number in range(len(study.members)):
        sums: dict[Question, Any] = {q: 0.0 for q in questions if number in q.members}
        for visit, fit in study.fits(number) if sums else ():
            factors = visit.weight * study.factors(visit, fit.fields)
            if model != "population":
                posterior = draw_posterior(replace(fit, settings=few_draws))
            for question in sums:
                weights = factors * question.vector(fit.fields)
                if model == "population":
                    maps = fit.estimate(weights)[None]
                else:
                    effect = posterior.combine(weights)
                    spread = 0 if model == "two-level" else effect.deviations[:, :SAMPLES].T
                    maps = effect.mean[None] + spread
                sums[question] += maps[:, study.mask]
        for question, maps in sums.items():
            yield question, question.members.index(number), maps
