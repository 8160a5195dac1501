"""The four spatial group models, behind one call."""

import logging
from collections.abc import Iterator, Sequence
from itertools import chain

import pandas as pd

from bids_app.errors import DataError
from bids_app.glm.contrasts import Contrast
from bids_app.group.conjunctions import conjunction_estimates
from bids_app.group.contrasts import GroupContrast, Terms, group_contrast
from bids_app.group.dependence import INDEPENDENT, Dependence
from bids_app.group.joint import JointModel
from bids_app.group.population import population_estimates
from bids_app.group.study import Study
from bids_app.group.two_level import two_level_estimates
from bids_app.inference.estimate import Estimate
from bids_app.settings import GROUP_MODELS, ModelSettings, check_choice

log = logging.getLogger(__name__)


def study_contrast(
    study: Study,
    model: str,
    contrast: Contrast,
    design: pd.DataFrame | None,
    terms: Terms | None,
    dependence: Dependence = INDEPENDENT,
) -> GroupContrast:
    """Raises DataError if the model cannot be fitted to those who have the contrast."""
    if model != "population" and not study.mask.any():
        raise DataError(
            f"The {model} model needs a location with data in every participant, and there is "
            "none. Leave out those who lack the most, with --participant-label."
        )
    names = [participant.name for participant in study.participants]
    having = study.having_contrast(contrast)
    return group_contrast(model, contrast, names, having, design, terms, dependence)


def fit_group_model(
    study: Study,
    model: str,
    contrasts: Sequence[Contrast],
    design: pd.DataFrame | None,
    terms: Terms | None,
    settings: ModelSettings,
    dependence: Dependence = INDEPENDENT,
) -> Iterator[Estimate]:
    """Each contrast of fields, for each term. One that cannot be fitted gets a warning."""
    check_choice("The group model", model, GROUP_MODELS)
    possible = []
    for contrast in contrasts:
        try:
            possible.append(study_contrast(study, model, contrast, design, terms, dependence))
        except DataError as error:
            log.warning("%s %r gets no %s maps.", error, contrast.name, model)
    return model_estimates(study, model, possible, settings)


def model_estimates(
    study: Study, model: str, contrasts: Sequence[GroupContrast], settings: ModelSettings
) -> Iterator[Estimate]:
    conjunctions = [own for own in contrasts if own.contrast.test == "conjunction"]
    contrasts = [own for own in contrasts if own not in conjunctions]
    if model == "population":  # the one model that has conjunctions
        return chain(
            population_estimates(study, contrasts, settings),
            conjunction_estimates(study, conjunctions, settings),
        )
    if not contrasts:
        return iter(())
    if model == "joint":
        return JointModel(study, settings).estimates(contrasts)
    return two_level_estimates(study, model, contrasts, settings)
