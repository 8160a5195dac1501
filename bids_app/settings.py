"""Checked, immutable settings: one class for each group of options.

Only the standard library is imported here, so that the command line starts at once.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path

from bids_app.errors import UsageError

INPUT_TYPES = ("auto", "bids", "hcp")
HRFS = ("spm", "glover")
NOISE_MODELS = ("local", "global")
UNCERTAINTIES = ("robust", "independent")
PRIORS = ("adaptive", "stationary")
STRUCTURES = ("all", "cortex")
HYPERPRIORS = ("default", "paper", "flat")
INTEGRATIONS = ("laplace", "mode")
GEOMETRIES = ("midthickness", "sphere")
SIGNS = {"positive": (1,), "negative": (-1,), "both": (1, -1)}
DIRECTIONS = tuple(SIGNS)
GROUP_MODELS = ("population", "joint", "two-level", "two-level-sampled")
GROUP_VARIANCES = ("separate", "equal")

MAX_AR_ORDER = 20
MAX_COMPONENTS = 50
DEFAULT_FWER = 0.05
LEAST_FWER = 0.005  # what the null fields resolve, over three structures and both directions
MIN_DRAWS, MAX_DRAWS = 20, 100_000


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        raise UsageError(f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}.")


def check_integer(name: str, value: object, low: int, high: float = math.inf) -> None:
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise UsageError(f"{name} must be a whole number {span}; got {value!r}.")


def check_not_negative(name: str, value: float) -> None:
    if not 0 <= value < math.inf:
        raise UsageError(f"{name} must be a finite number of at least 0; got {value!r}.")


@dataclass(frozen=True)
class DataSettings:
    """Which inputs to take. Labels carry no prefix, and an empty tuple means all."""

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    tasks: tuple[str, ...] = ()
    runs: tuple[str, ...] = ()
    filter_file: Path | None = None
    derivatives: tuple[Path, ...] = ()
    space: str | None = None
    input_type: str = "auto"
    validate: bool = True
    pool_sessions: bool = False

    def __post_init__(self) -> None:
        check_choice("--input-type", self.input_type, INPUT_TYPES)


@dataclass(frozen=True)
class DesignSettings:
    """How events and confounds become regressors. None means that the user did not choose."""

    contrasts: tuple[tuple[str, str], ...] = ()  # name and expression
    f_contrasts: tuple[tuple[str, str], ...] = ()  # name, and expressions joined by semicolons
    stats_model: Path | None = None
    hrf: str | None = None
    hrf_derivatives: int | None = None
    confounds: tuple[str, ...] | None = None
    high_pass: float | None = None  # seconds
    dummy_scans: int | None = None
    fd_threshold: float | None = None  # mm
    hrf_shift: float | str = 0.0  # seconds, auto or fit
    keep_wild_volumes: bool = False
    denoise: int | str = 0  # the number of noise components, or auto
    conjunctions: tuple[tuple[str, str], ...] = ()  # name, and contrasts joined by semicolons

    def __post_init__(self) -> None:
        if self.hrf is not None:
            check_choice("--hrf", self.hrf, HRFS)
        if self.hrf_derivatives is not None:
            check_integer("--hrf-derivatives", self.hrf_derivatives, 0, 2)
        if self.high_pass is not None:
            check_not_negative("--high-pass", self.high_pass)
        if self.dummy_scans is not None:
            check_integer("--dummy-scans", self.dummy_scans, 0)
        if self.fd_threshold is not None:
            check_not_negative("--fd-threshold", self.fd_threshold)
        if self.hrf_shift not in ("auto", "fit") and not (
            isinstance(self.hrf_shift, Real) and math.isfinite(self.hrf_shift)
        ):
            raise UsageError(f"--hrf-shift must be seconds, auto or fit; got {self.hrf_shift!r}.")
        if self.denoise != "auto":
            check_integer("--denoise, if not auto,", self.denoise, 0, MAX_COMPONENTS)

    @property
    def given_shift(self) -> float:
        """In seconds. It is 0 where the series are to choose."""
        return 0.0 if isinstance(self.hrf_shift, str) else float(self.hrf_shift)


@dataclass(frozen=True)
class SurfaceSettings:
    """The structures, and the mesh that the cortex is fitted on."""

    geometry: str = "midthickness"
    resample: int | None = None  # vertices
    structures: str = "all"

    def __post_init__(self) -> None:
        check_choice("--geometry", self.geometry, GEOMETRIES)
        check_choice("--structures", self.structures, STRUCTURES)
        if self.resample is not None:
            check_integer("--resample", self.resample, 100)


@dataclass(frozen=True)
class NoiseSettings:
    """How a run is reduced to evidence. An order of None is chosen from the repetition time."""

    scale: bool = True
    ar_order: int | None = None
    noise_model: str = "local"

    def __post_init__(self) -> None:
        check_choice("noise_model", self.noise_model, NOISE_MODELS)
        if self.ar_order is not None:
            check_integer("ar_order", self.ar_order, 0, MAX_AR_ORDER)


@dataclass(frozen=True)
class ModelSettings:
    """The spatial model, and how its posterior is drawn from."""

    uncertainty: str = "robust"
    hyperprior: str = "default"
    integration: str = "laplace"
    draws: int = 1000
    seed: int = 0
    prior: str = ""  # by default adaptive, but the paper's under the paper's uncertainty

    def __post_init__(self) -> None:
        if not self.prior:
            default = "stationary" if self.uncertainty == "independent" else "adaptive"
            object.__setattr__(self, "prior", default)
        check_choice("prior", self.prior, PRIORS)
        check_choice("uncertainty", self.uncertainty, UNCERTAINTIES)
        check_choice("hyperprior", self.hyperprior, HYPERPRIORS)
        check_choice("integration", self.integration, INTEGRATIONS)
        check_integer("draws", self.draws, MIN_DRAWS, MAX_DRAWS)
        check_integer("seed", self.seed, 0)


@dataclass(frozen=True)
class Level:
    """What one row of an ``active`` map asks: that ``sign`` times the effect exceed a threshold."""

    threshold: float
    sign: int

    @property
    def name(self) -> str:
        return f"above {self.threshold:g}" if self.sign > 0 else f"below {0 - self.threshold:g}"


@dataclass(frozen=True)
class ActivationSettings:
    """What counts as active. Thresholds are in the units of the effects."""

    thresholds: tuple[float, ...] = (0.0, 0.5, 1.0)
    alpha: float = 0.01
    direction: str = "positive"
    fwer: float = DEFAULT_FWER  # 1 for no test of the regions
    mask: str | None = None  # the place to look in, as typed; the step that makes the maps reads it

    def __post_init__(self) -> None:
        check_choice("--direction", self.direction, DIRECTIONS)
        for threshold in self.thresholds:
            check_not_negative("--threshold", threshold)
        if not 0 < self.alpha < 1:
            raise UsageError(f"--alpha must lie between 0 and 1; got {self.alpha!r}.")
        if not LEAST_FWER <= self.fwer <= 1:
            raise UsageError(f"--fwer must be from {LEAST_FWER} to 1; got {self.fwer!r}.")

    @property
    def signs(self) -> tuple[int, ...]:
        return SIGNS[self.direction]

    @property
    def levels(self) -> list[Level]:
        """The rows of the probability, excursion and active maps."""
        return [Level(threshold, sign) for sign in self.signs for threshold in self.thresholds]


@dataclass(frozen=True)
class GroupSettings:
    """The group models and their design. Models of None means the default pair."""

    models: tuple[str, ...] | None = None
    formula: str | None = None
    contrasts: tuple[tuple[str, str], ...] = ()  # name and expression
    f_contrasts: tuple[tuple[str, str], ...] = ()  # name, and expressions joined by semicolons
    paired: tuple[str, str] | None = None  # sessions: the first minus the second
    variance: str = "separate"  # whether each group of the design has its own between people

    def __post_init__(self) -> None:
        check_choice("--group-variance", self.variance, GROUP_VARIANCES)
        for model in self.models or ():
            check_choice("--group-model", model, GROUP_MODELS)
