"""Conjunctions in the population: where every one of several contrasts passes a threshold."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from bids_app.group.contrasts import GroupContrast
from bids_app.group.population import population_estimates
from bids_app.group.study import Session, Study
from bids_app.inference.conjunctions import parts_of
from bids_app.inference.estimate import Estimate, conjoin
from bids_app.settings import ModelSettings


def conjunction_estimates(
    study: Study, conjunctions: Sequence[GroupContrast], settings: ModelSettings
) -> Iterator[Estimate]:
    """Each conjunction for each term that has an effect, from those who have all its contrasts."""
    for group in conjunctions:
        of_parts = _with_own_parts(study, group.contrast.name)
        for term, weights in group.terms.items():
            if group.is_f_test(term):
                continue
            parts = [
                replace(group, contrast=part, terms={term: weights})
                for part in parts_of(group.contrast)
            ]
            estimates = list(population_estimates(of_parts, parts, settings))
            if len(estimates) == len(parts):  # else a warning has said what is lacking
                # Each contrast has a model of its own, so their draws are not of one posterior.
                yield conjoin(group.contrast, estimates, are_joint=False)


def _with_own_parts(study: Study, name: str) -> Study:
    """Where a session has its own weights for this conjunction, it gets them for each part."""

    def split(session: Session) -> Session:
        parts = parts_of(session.contrasts[name]) if name in session.contrasts else []
        return replace(session, contrasts={part.name: part for part in parts})

    people = (replace(one, sessions=tuple(map(split, one.sessions))) for one in study.participants)
    return replace(study, participants=tuple(people))
