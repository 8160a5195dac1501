"""The record of an analysis: what was done, and every file that it left. It is kept as JSON.

A field's key in the file is its name in PascalCase. What release 0.1 did not write has a default,
which says what that release did.
"""

from typing import Any, TypeVar

import msgspec
from msgspec import field

from bids_app.derivatives.names import Names
from bids_app.design.denoise import Denoising
from bids_app.design.latency import Timing
from bids_app.formats.text import json_bytes
from bids_app.glm.contrasts import Contrast
from bids_app.settings import ActivationSettings, ModelSettings
from bids_app.version import __version__

RECORD_VERSION = 2


class Entry(msgspec.Struct, rename="pascal"):
    """A part of a record."""


_Entry = TypeVar("_Entry", bound=Entry)


def from_plain(content: Any, kind: type[_Entry]) -> _Entry:
    """Check dictionaries and lists against a type. They may hold NumPy's numbers."""
    return msgspec.json.decode(json_bytes(content), type=kind)


def to_plain(entry: Entry) -> dict[str, Any]:
    return msgspec.to_builtins(entry)


class Settings(Entry, kw_only=True):
    """The settings in force. A group's are its participants', but for the model and activation."""

    hrf: str = field(name="HRF")
    hrf_derivatives: int = field(name="HRFDerivatives")
    confounds: list[str]
    high_pass: float | None
    dummy_scans: int | None
    fd_threshold: float | None = field(name="FDThreshold")
    stats_model: str | None
    scaling: bool
    ar_order: int = field(name="AROrder")
    ar_map: str | None = field(name="ARMap")
    noise_model: str
    geometry: str
    resample: int | None
    per_run: bool
    classical: bool
    classical_fwhm: float | None = field(name="ClassicalFWHM")
    uncertainty: str
    hyperprior: str
    integration: str
    draws: int
    seed: int
    thresholds: tuple[float, ...]
    alpha: float
    direction: str
    prior: str = "stationary"
    fwer: float = field(default=1.0, name="FWER")
    structures: str = "cortex"
    hrf_shift: float | str = field(default=0.0, name="HRFShift")
    pool_sessions: bool = False
    atlas: str | None = None
    keep_wild_volumes: bool = True
    denoise: int | str = 0
    subcortex_labels: str | None = None
    nifti: bool = field(default=False, name="NIfTI")
    mask: str | None = None  # the place, as typed

    @property
    def model(self) -> ModelSettings:
        return ModelSettings(
            self.uncertainty, self.hyperprior, self.integration, self.draws, self.seed, self.prior
        )

    @property
    def activation(self) -> ActivationSettings:
        return ActivationSettings(self.thresholds, self.alpha, self.direction, self.fwer, self.mask)


class Convergence(Entry, omit_defaults=True):
    converged: bool
    newton_steps: int = 0
    probes: int = 0
    backend: str = ""


class MonteCarloError(Entry):
    mean: float | None
    variance: float | None
    probability: float | None


class Summary(Entry, omit_defaults=True, forbid_unknown_fields=True):
    """How a fit or an estimate went in one structure. Each method fills in what it has."""

    hyperparameters: dict[str, dict[str, float | None]] | None = None
    convergence: Convergence | None = None
    vertices: int | None = None
    draws: int | None = None
    solver_iterations: int | None = None
    solver_tolerance: float | None = None
    monte_carlo_error: MonteCarloError | None = None
    degrees_of_freedom: int | float | None = None
    smoothing_fwhm: float | None = field(default=None, name="SmoothingFWHM")
    permutations: int | None = None
    stored_permutations: int | None = None
    participants: list[str] | None = None
    left_out: list[str] | None = None
    regions_not_passed: list[int] | None = None  # of each active map: the parts that --fwer removed
    least_p: float | None = None  # that the test of regions can give
    outliers: dict[str, float | None] | None = None
    spread: dict[str, float] | None = None  # by group: the typical sd between its people
    shared_variance: dict[str, float] | None = None  # the share of it of a person, or a family
    prior: str | None = None  # of a group model, since only the population model follows --prior


class MapSet(Entry, kw_only=True, omit_defaults=True):
    """The maps of one contrast by one method."""

    contrast: str  # its name, as typed
    expression: str
    weights: dict[str, float]  # by field, as typed; empty for an F contrast
    method: str  # bayesian, classical, prevalence or a group model
    run: str  # such as run-1; empty for the runs combined
    term: str | None  # a group contrast; None for the plain mean
    rows: list[dict[str, float]] = []  # the weights of an F contrast or a conjunction, as typed
    is_conjunction: bool = False
    weights_used: list[dict[str, float]] = []  # each row's, on one scale of response per second
    interpretation: str = ""
    files: dict[str, dict[str, str]] = {}  # by statistic and structure
    volumes: list[str] = []  # its NIfTI files, with the subcortex or with --nifti
    tables: dict[str, str] = {}  # by kind, such as regions
    summary: dict[str, Summary] = {}  # by structure

    @classmethod
    def of(
        cls, contrast: Contrast, method: str, run: str = "", term: str | None = None
    ) -> "MapSet":
        """An entry that has no files yet."""
        return cls(
            contrast=contrast.name,
            expression=contrast.expression,
            weights=contrast.weights if contrast.test == "t" else {},
            rows=list(contrast.rows) if contrast.test != "t" else [],
            is_conjunction=contrast.test == "conjunction",
            method=method,
            run=run,
            term=term,
        )

    @property
    def definition(self) -> Contrast:
        if self.rows:
            test = "conjunction" if self.is_conjunction else "F"
            return Contrast(self.contrast, self.expression, tuple(self.rows), test)
        return Contrast(self.contrast, self.expression, (self.weights,))

    @property
    def is_f_test(self) -> bool:
        """Of the fields, or of a group's design."""
        return "F" in self.files

    @property
    def file_names(self) -> set[str]:
        """Its maps and tables, and their sidecars."""
        names = {name for own in self.files.values() for name in own.values()}
        names |= {*self.volumes, *self.tables.values()}
        return names | {f"{name.partition('.')[0]}.json" for name in names}


class Residuals(Entry):
    """How well the noise model fits one run in one structure."""

    label: str
    residual_autocorrelation: list[float]
    neighbour_correlation: float
    vertices: int


class StructureRecord(Entry, kw_only=True):
    """One structure of an analysis. Files are named within the record's folder."""

    vertices: int  # the locations of its maps
    geometry: str = ""  # what it was fitted on, as a phrase
    mesh: dict[str, Any] = {}  # the same in full, which the sidecars repeat
    surface: str
    fit: str | None = None
    classical_fit: str | None = None
    model: Summary | None = None
    runs: list[Residuals] = []


class RoiRecord(Entry, kw_only=True):
    """The regions of interest. They are measured after the maps are published."""

    places: dict[str, str]  # by the region's name
    localizers: dict[str, str] = {}
    localizer_top: float | None = None
    negligible: float | None = None
    atlas: str | None = None  # that the places' parcels are of
    fingerprint: str = ""  # empty until they are measured
    digests: dict[str, str] = {}  # of a participant: by region, of the locations that were measured
    tables: dict[str, str] = {}  # by kind: rois, timecourses and, of a group, participants
    maps: dict[str, str] = {}  # by structure: the file with a map for each region
    files: list[str] = []  # all of these, and their sidecars
    warnings: list[str] = []


class Record(Entry, kw_only=True):
    """What the records of both levels share. Labels carry no prefix."""

    format_version: int = RECORD_VERSION
    software_version: str = __version__
    command: str
    participant: str | None
    session: str | None
    task: str
    space: str
    density: str | None
    format: str  # cifti; or gifti, with any subcortex as NIfTI
    units: str
    map_names: list[str]
    settings: Settings
    fields: list[str]
    regressor_peaks: dict[str, float]
    warnings: list[str]
    notes: list[str]
    sources: list[str]
    structures: dict[str, StructureRecord] = field(name="Hemispheres")
    maps: list[MapSet]
    rois: RoiRecord | None = field(default=None, name="ROIs")
    files: dict[str, int] = {}  # the size of every other file of the analysis

    @property
    def names(self) -> Names:
        return Names(self.participant, self.session, self.task, self.space, self.density)


class Input(Entry):
    layout: str
    kind: str
    space: str
    registration: str | None


class RunRecord(Entry):
    label: str
    repetition_time: float
    start_time: float
    volumes: int
    design: str
    nuisance: list[str]
    censored: list[int]
    framewise_displacement: list[float | None] | None
    session: str | None = None
    unsteady: list[int] = []  # those of the censored volumes that the series showed to be so
    wild: list[int] = []  # and those that were missing, or far from the rest
    series: dict[str, str] = {}  # the file of each structure


class Checks(Entry):
    """What the series showed before they were fitted. It is stored beside the fits."""

    fingerprint: str
    unsteady: list[list[int]]  # by run
    timing: Timing | None
    warnings: list[str]
    wild: list[list[int]] = []  # by run
    denoising: Denoising | None = None


class CommonMesh(Entry):
    """The second fit of a native mesh, on one that participants share."""

    space: str
    density: str | None
    structures: dict[str, StructureRecord] = field(name="Hemispheres")


class Fingerprints(Entry):
    fit: str
    classical: str | None
    maps: str
    sources: dict[str, str]  # the state of each file that was read
    contents: dict[str, str]  # the states of the large ones, by the digest of their content


class ParticipantRecord(Record, kw_only=True):
    input: Input
    dataset: str | None = None  # BIDS_DIR, so that the sources are found after it has moved
    regressors: dict[str, Any]  # the design's own description, which the sidecars repeat
    shared_design: dict[str, Any]  # what must be the same for all members of a group
    fingerprints: Fingerprints
    runs: list[RunRecord]
    runs_left_out: list[str] = []  # that an earlier fit had
    common: CommonMesh | None
    timing: Timing | None = None
    denoising: Denoising | None = None
    design: str | None = None  # the file of the settled design

    @property
    def for_group(self) -> CommonMesh:
        """The fits that the group level takes."""
        return self.common or CommonMesh(self.space, self.density, self.structures)


class DesignRecord(Entry):
    columns: list[str]
    rows: list[list[float]]
    centred: dict[str, float]
    regressions: int
    row_names: list[str] = []  # such as sub-01_ses-2, where the rows are sessions
    variance_groups: list[str] = []  # each row's, where they have a variance each
    family_column: str | None = None  # that of the formula's (1|column)
    families: list[int] = []  # each row's, numbered from 0


class GroupFingerprints(Entry):
    shared: str = field(name="Basis")  # of all that the maps of every contrast and model depend on
    fits: dict[str, tuple[str, str | None]]  # by analysis: of its Bayesian and classical fits
    maps: str = ""  # of the contrasts, terms and models that were last asked for


class GroupRecord(Record, kw_only=True):
    participants: list[str]
    models: dict[str, str]  # and what each one's maps mean
    paired: tuple[str, str] | None
    formula: str | None
    design: DesignRecord
    terms: dict[str, list[float]]
    f_terms: dict[str, list[list[float]]] = {}
    # By contrast and analysis, the rows of weights that are each participant's own.
    own_weights: dict[str, dict[str, list[dict[str, float]]]] = {}
    fingerprints: GroupFingerprints
    quality: str | None = None  # the table with a row for each participant


class FitRecord(Entry):
    """What the participant level keeps inside a stored fit. One saved from Python has none."""

    fingerprint: str = ""
    warnings: list[str] = []
    regressor_peaks: dict[str, float] = {}
    structures: int = 1  # how many the analysis has, which its family-wise error is held over
