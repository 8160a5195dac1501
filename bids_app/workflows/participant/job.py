"""Planning one analysis: the checks, the fingerprints, and what an earlier job left to build on."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bids_app.derivatives.classical import read_classical_record
from bids_app.derivatives.fingerprint import file_state, fingerprint, large_contents
from bids_app.derivatives.names import Names
from bids_app.derivatives.results import Result, read_result
from bids_app.derivatives.store import read_record
from bids_app.design.contrasts import file_label
from bids_app.design.designs import Design
from bids_app.errors import DataError, SurfbayesError
from bids_app.formats.arrays import is_intact
from bids_app.formats.images import read_header
from bids_app.glm.checks import check_design
from bids_app.glm.contrasts import Contrast
from bids_app.glm.noise import default_ar_order
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.structures.series import GeometryCheck, check_geometry
from bids_app.settings import MAX_AR_ORDER
from bids_app.workflows.request import Request
from bids_app.workflows.steps import unique


@dataclass(frozen=True)
class Side:
    """A hemisphere on the mesh of the maps or, for fsnative, on the group's ``common`` one."""

    hemi: str
    common: bool = False

    @property
    def name(self) -> str:
        return f"hemi-{self.hemi}" + (" on the common mesh" if self.common else "")

    def file(self, names: Names, suffix: str, run: str = "", *, classical: bool = False) -> str:
        desc = "common" * self.common + "classical" * classical
        return names.file(suffix, run, self.hemi, desc=desc)


@dataclass(frozen=True)
class Job:
    """One analysis, ready to run. A key is the fingerprint of all that a stage depends on."""

    design: Design
    request: Request
    geometry: GeometryCheck
    contrasts: tuple[Contrast, ...]
    ar_orders: tuple[int, ...]  # by run
    ar_maps: dict[str, Path]  # by hemisphere
    sources: dict[str, str]  # each file read, and its state
    surface_key: str
    evidence_key: str
    work: Path = Path()
    stored: frozenset[str] = frozenset()  # the fits in OUTPUT_DIR that still hold
    stored_warnings: tuple[str, ...] = ()

    @property
    def analysis(self) -> Analysis:
        return self.design.analysis

    @property
    def names(self) -> Names:
        return _names(self.analysis, self.geometry)

    @property
    def folder(self) -> Path:
        return self.request.output_dir / self.names.folder

    @property
    def sides(self) -> list[Side]:
        meshes = (False, True) if self.geometry.common else (False,)
        return [Side(hemi, common) for common in meshes for hemi in self.analysis.hemispheres]

    @property
    def notes(self) -> list[str]:
        return unique([*self.analysis.notes, *self.design.notes, *self.geometry.notes])

    @property
    def warnings(self) -> list[str]:
        found = [*self.analysis.warnings, *self.design.warnings, *self.geometry.warnings]
        return unique([*found, *self.stored_warnings])

    @property
    def fit_key(self) -> str:
        return fingerprint(self.evidence_key, self.request.model)

    @property
    def classical_key(self) -> str:
        return fingerprint(self.evidence_key, self.request.fwhm, self.request.model.seed)

    @property
    def maps_key(self) -> str:
        request = self.request
        classical = request.classical and self.classical_key
        wanted = (
            sorted(self.contrasts, key=lambda one: one.name),
            request.activation,
            request.per_run,
        )
        return fingerprint(self.fit_key, classical, wanted, self.design.description)

    def runs(self, side: Side) -> list[int]:
        return [index for index, run in enumerate(self.analysis.runs) if side.hemi in run.series]

    def streams(self, side: Side) -> list[str]:
        """The names that seed each run's random numbers."""
        labels = (self.analysis.runs[index].label for index in self.runs(side))
        return [f"{self.analysis.name}_{label}_hemi-{side.hemi}" for label in labels]

    def own_fits(self, side: Side) -> list[str]:
        """The labels of the runs that are also fitted by themselves."""
        if side.common or not self.request.per_run or len(self.runs(side)) == 1:
            return []
        return [self.analysis.runs[index].label for index in self.runs(side)]

    def surface_file(self, side: Side) -> Path:
        return self.work / self.surface_key / side.file(self.names, "surface.npz")

    def fit_file(self, side: Side, run: str = "", *, classical: bool = False) -> Path:
        name = side.file(self.names, "fit.npz", run, classical=classical)
        key = self.classical_key if classical else self.fit_key
        return (self.folder if name in self.stored else self.work / key) / name

    def fit_files(self, side: Side, *, classical: bool = False) -> list[Path]:
        """The fit of the runs combined, then any of single runs."""
        if classical and not self.request.classical:
            return []
        return [self.fit_file(side, run, classical=classical) for run in ("", *self.own_fits(side))]

    def has(self, paths: list[Path]) -> bool:
        return all(path.name in self.stored for path in paths)

    def earlier(self) -> Result | None:
        """The results that OUTPUT_DIR holds for this analysis."""
        return _earlier(self.request, self.names)

    def contents(self) -> dict[str, str]:
        """What lets a later job see that a large input was copied, and not changed."""
        known = _known_contents(self.earlier()).items()
        kept = {digest: state for digest, state in known if state in self.sources.values()}
        new = {path: state for path, state in self.sources.items() if state not in kept.values()}
        return kept | large_contents(new)


def _names(analysis: Analysis, geometry: GeometryCheck) -> Names:
    entities = analysis.participant, analysis.session, analysis.task
    return Names(*entities, geometry.space, geometry.density)


def _earlier(request: Request, names: Names) -> Result | None:
    with suppress(SurfbayesError):
        return read_result(request.output_dir / names.folder / names.record)
    return None


def _known_contents(earlier: Result | None) -> dict[str, str]:
    return earlier.record["Fingerprints"]["Contents"] if earlier else {}


def axis_file(analysis: Analysis) -> Path | None:
    """The CIFTI series whose brain-model axis the maps take; None if they are GIFTI."""
    if analysis.kind != "cifti":
        return None
    for run in analysis.runs:
        if len(run.series) == len(analysis.hemispheres):
            return run.series[analysis.hemispheres[0]]
    raise DataError(
        f"No CIFTI file of {analysis.name} has both hemispheres, so none can hold their maps. "
        "Fit the runs of one hemisphere at a time, with --run-label."
    )


def plan_job(design: Design, request: Request) -> Job:
    """Check all that can be checked without reading a series."""
    analysis = design.analysis
    axis_file(analysis)
    geometry = check_geometry(analysis, request.surface)
    ar_maps = _ar_maps(request.ar_map, analysis) if request.ar_map else {}
    orders = _ar_orders(analysis, request.noise.ar_order, ar_maps)
    for run, regressors, order in zip(analysis.runs, design.runs, orders, strict=True):
        try:
            check_design(
                regressors.fields, regressors.nuisance, keep=regressors.keep, ar_order=order
            )
        except DataError as error:
            raise DataError(f"{next(iter(run.series.values()))}: {error}") from error

    series = [path for run in analysis.runs for path in run.series.values()]
    paths = dict.fromkeys([*series, *design.sources, *geometry.sources, *ar_maps.values()])
    known = _known_contents(_earlier(request, _names(analysis, geometry)))
    state = {path: file_state(path, known) for path in paths}
    surface_key = fingerprint(
        [analysis.name, analysis.kind, analysis.space, geometry.space, geometry.density],
        [{hemi: state[path] for hemi, path in run.series.items()} for run in analysis.runs],
        [state[path] for path in geometry.sources],
        request.surface,
    )
    evidence_key = fingerprint(
        surface_key,
        [(run.label, run.tr) for run in analysis.runs],
        [(run.fields, run.nuisance, run.keep) for run in design.runs],
        [design.peaks, orders, request.noise.scale, request.noise.noise_model],
        {hemi: state[path] for hemi, path in ar_maps.items()},
    )
    sources = {str(path): value for path, value in state.items()}
    job = Job(
        design,
        request,
        geometry,
        design.contrasts,
        orders,
        ar_maps,
        sources,
        surface_key,
        evidence_key,
    )
    job = _with_stored_fits(_with_earlier_requests(job))
    named_first = sorted(job.contrasts, key=lambda contrast: contrast.name in design.fields)
    return replace(job, contrasts=tuple(named_first))


def _with_earlier_requests(job: Job) -> Job:
    """While a fit stands, a job adds to its contrasts and classical maps, and takes none away."""
    earlier = job.earlier()
    if earlier is None or earlier.record["Fingerprints"]["Fit"] != job.fit_key:
        return job
    request, settings = job.request, earlier.record["Settings"]
    if settings["Classical"] and not request.classical:
        request = replace(request, classical=True, classical_fwhm=settings["ClassicalFWHM"])
    before = [
        Contrast(entry["Contrast"], entry["Expression"], (entry["Weights"],))
        for entry in earlier.record["Maps"]
    ]
    contrasts = {file_label(contrast.name): contrast for contrast in (*before, *job.contrasts)}
    return replace(job, request=request, contrasts=tuple(contrasts.values()))


def _with_stored_fits(job: Job) -> Job:
    stored, warnings = set(), []
    for classical, key in ((False, job.fit_key), (True, job.classical_key)):
        read = read_classical_record if classical else read_record
        for side in job.sides:
            for path in job.fit_files(side, classical=classical):
                with suppress(SurfbayesError):
                    record = read(job.folder / path.name)
                    if record.get("Fingerprint") == key and is_intact(job.folder / path.name):
                        stored.add(path.name)
                        warnings += record["Warnings"]
    return replace(job, stored=frozenset(stored), stored_warnings=tuple(warnings))


def _ar_maps(path: Path, analysis: Analysis) -> dict[str, Path]:
    """Each hemisphere's file. The name of one GIFTI file gives the other's."""
    if re.search(r"_stat-(?!ar_)", path.name):
        raise DataError(f"{path} is not a map of AR coefficients. Give the group's stat-ar map.")
    files = {
        hemi: path.with_name(re.sub("hemi-[LR]", f"hemi-{hemi}", path.name))
        for hemi in analysis.hemispheres
    }
    for hemi, file in files.items():
        header = read_header(file)
        unnamed = not header.hemispheres and (len(files) == 1 or "hemi-" in file.name)
        if header.kind == "volume" or not (unnamed or hemi in header.hemispheres):
            raise DataError(
                f"The AR map {file} has no hemi-{hemi}. Give a CIFTI file, or one of two GIFTI "
                "files whose names differ in hemi-L and hemi-R."
            )
    return files


def _ar_orders(analysis: Analysis, asked: int | None, ar_maps: dict[str, Path]) -> tuple[int, ...]:
    for path in ar_maps.values():
        order = read_header(path).volumes
        if order > MAX_AR_ORDER or asked not in (None, order):
            expected = f"at most {MAX_AR_ORDER}" if asked is None else asked
            raise DataError(
                f"The AR map {path} has order {order}, where {expected} was expected. Give the "
                "group's stat-ar map, and leave --ar-order out."
            )
        asked = order
    return tuple(default_ar_order(run.tr) if asked is None else asked for run in analysis.runs)
