"""Planning one group analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_app.derivatives.fingerprint import fingerprint
from bids_app.derivatives.names import Names
from bids_app.derivatives.results import Result
from bids_app.design.contrasts import file_label
from bids_app.design.formulas import GroupDesign
from bids_app.design.participants import group_design
from bids_app.errors import DataError
from bids_app.glm.contrasts import Contrast
from bids_app.group.classical import fewest_classical
from bids_app.group.models import fewest_participants
from bids_app.workflows.group.cohorts import Cohort, group_view
from bids_app.workflows.group.compatibility import check_cohort
from bids_app.workflows.request import Request

_DEFAULT_MODELS = ("population", "joint")


@dataclass(frozen=True)
class StoredVisit:
    """The files of a participant's visit. The mappings of paths are by hemisphere."""

    record: Path
    weight: float
    peaks: dict[str, float]
    fits: dict[str, Path]
    classical_fits: dict[str, Path]
    surfaces: dict[str, Path]

    @classmethod
    def of(cls, result: Result, weight: float) -> "StoredVisit":
        sides = group_view(result)["Hemispheres"]
        fits, classical, surfaces = (
            {hemi: result.file(side[key]) for hemi, side in sides.items() if side[key]}
            for key in ("Fit", "ClassicalFit", "Surface")
        )
        return cls(result.path, weight, result.record["RegressorPeaks"], fits, classical, surfaces)


@dataclass(frozen=True)
class GroupJob:
    """One group analysis, ready to run."""

    names: Names
    request: Request
    members: dict[str, tuple[StoredVisit, ...]]  # by name, such as sub-01
    design: GroupDesign
    contrasts: tuple[Contrast, ...]
    fields: tuple[str, ...]
    models: tuple[str, ...]  # with "classical" among them, if it was asked for
    vertices: dict[str, int]  # of each hemisphere's fitted mesh
    settings: dict[str, Any]  # of the participant level
    axis_file: Path | None  # a CIFTI file whose brain-model axis the maps take
    fit_keys: dict[str, list[str | None]]  # by analysis: those of its Bayesian and classical fits
    warnings: tuple[str, ...]
    work: Path = Path()

    @property
    def basis_key(self) -> str:
        """The fingerprint of what all its maps depend on, whatever their contrast and model."""
        request = self.request
        return fingerprint(self.fit_keys, self.design.matrix, request.model, request.activation)

    @property
    def folder(self) -> Path:
        """For its intermediate files."""
        asked = [
            (list(one.terms.items()), list(one.matrix.index), one.contrasts)
            for one in self.design.regressions
        ]
        return self.work / fingerprint(self.basis_key, self.contrasts, asked)

    def surface_file(self, hemi: str) -> Path:
        return self.folder / self.names.file("surface.npz", hemi=hemi)


def fields_of(results: Sequence[Result]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(field for result in results for field in result.record["Fields"]))


def plan_group(cohort: Cohort, request: Request, asked: Sequence[Contrast]) -> GroupJob:
    warnings = [*cohort.warnings, *check_cohort(cohort, request)]
    results = [result for visits in cohort.results.values() for result in visits]
    first, fields = results[0], fields_of(results)
    settings = first.record["Settings"]
    model = replace(request.model, hyperprior=settings["Hyperprior"])
    design = group_design(
        request.bids_dir, list(cohort.results), request.group, request.stats_model
    )
    shapes = (one.matrix.shape for one in design.regressions)
    models, too_few = _models(request, *min(shapes, key=lambda shape: shape[0] - shape[1]))
    usable = [contrast for contrast in asked if contrast.weights.keys() <= set(fields)]
    warnings += too_few + [
        f"The contrast {contrast.name!r} is left out, since nobody has all its conditions."
        for contrast in asked
        if contrast not in usable and contrast.weights.keys() & set(fields)
    ]
    contrasts = _contrasts(results, usable, fields)
    taken = {name for one in design.regressions for name in one.contrasts or ()}
    warnings += [
        f"A Filter of the model names the contrast {name!r}, which this group does not have."
        for name in sorted(taken - {contrast.name for contrast in contrasts})
    ]
    sides = group_view(first)["Hemispheres"]
    return GroupJob(
        names=cohort.names,
        request=replace(request, model=model),
        members={
            f"sub-{participant}": tuple(map(StoredVisit.of, visits, (1.0, -1.0)))
            for participant, visits in cohort.results.items()
        },
        design=design,
        contrasts=contrasts,
        fields=fields,
        models=models,
        vertices={hemi: side["Mesh"]["Vertices"] for hemi, side in sides.items()},
        settings=settings | {"PerRun": False},
        axis_file=_axis_file(first),
        fit_keys={
            result.names.prefix: [
                result.record["Fingerprints"][key] for key in ("Fit", "Classical")
            ]
            for result in results
        },
        warnings=tuple(warnings),
    )


def _models(request: Request, participants: int, columns: int) -> tuple[tuple[str, ...], list[str]]:
    """The models that there are participants enough for, and a warning for each of the rest."""
    needs = {
        model: fewest_participants(model, columns)
        for model in request.group.models or _DEFAULT_MODELS
    }
    if request.classical:
        needs["classical"] = fewest_classical(columns)
    too_few = [
        f"The {model} model needs at least {fewest} participants for this design, and there "
        f"{'is' if participants == 1 else 'are'} {participants}, so it is left out."
        for model, fewest in needs.items()
        if participants < fewest
    ]
    if len(too_few) == len(needs):
        raise DataError(f"{' '.join(too_few)} Fit more participants, or use --group-model joint.")
    return tuple(model for model, fewest in needs.items() if participants >= fewest), too_few


def _contrasts(
    results: Sequence[Result], asked: Sequence[Contrast], fields: Sequence[str]
) -> tuple[Contrast, ...]:
    """Those asked for now, and every one that a participant has maps of."""
    given = {file_label(contrast.name): contrast for contrast in asked}
    found: dict[str, tuple[Contrast, Result]] = {}
    for result in results:
        for entry in result.record["Maps"]:
            contrast = Contrast(entry["Contrast"], entry["Expression"], (entry["Weights"],))
            other, owner = found.setdefault(file_label(contrast.name), (contrast, result))
            if other.weights != contrast.weights and file_label(contrast.name) not in given:
                raise DataError(
                    f"The contrast {contrast.name!r} is {contrast.expression!r} for "
                    f"{result.names.prefix}, but {other.expression!r} for {owner.names.prefix}. "
                    "Say which is meant with --contrast."
                )
    contrasts = {label: contrast for label, (contrast, _) in found.items()} | given
    return tuple(sorted(contrasts.values(), key=lambda contrast: contrast.name in fields))


def _axis_file(result: Result) -> Path | None:
    if result.record["Format"] != "cifti":
        return None
    return result.file(next(iter(result.maps[0].files["effect"].values())))
