"""Places in the brain as users type them, and the settings of the regions of interest.

Only the standard library is imported here, so that the command line starts at once.
"""

import glob
import math
import re
from dataclasses import dataclass
from pathlib import Path

from bids_app.errors import UsageError, suggestion

ATLAS_NAMES = ("hcp-mmp", "desikan")
PARTICIPANT = "{sub}"  # in a file's path
DEFAULT_TOP = 10.0  # percent

_IMAGE_ENDINGS = (".nii", ".nii.gz", ".gii", ".gii.gz")
_QUOTED = re.compile(r"""\s*(["'])(.+?)\1\s*(?=\+|$)""")
_SPHERE = re.compile(r"\s*sphere\s*\(([^()]*)\)\s*(?=\+|$)", re.IGNORECASE)
FORMS = (
    "A place is a sum of parcels, CIFTI structures, sphere(x, y, z, mm) and masks in CIFTI, GIFTI "
    "or NIfTI files, such as 'R_FFC + R_VVC'."
)


@dataclass(frozen=True)
class Sphere:
    """All that lies within ``radius`` of a point, in mm."""

    centre: tuple[float, ...]
    radius: float

    def __str__(self) -> str:
        return f"sphere({', '.join(f'{value:.10g}' for value in (*self.centre, self.radius))})"


@dataclass(frozen=True)
class Place:
    """The union of some terms: names of parcels or CIFTI structures, spheres, and mask files."""

    terms: tuple[str | Sphere | Path, ...]

    @classmethod
    def parse(cls, text: str) -> "Place":
        """Read a sum such as ``R_FFC + sphere(40, -55, -18, 8)``. Paths become absolute.

        Quotes mark a name or a path that holds a plus sign.
        """
        terms: list[str | Sphere | Path] = []
        rest = text.strip()
        while rest:
            term, length = _first_term(rest, text)
            terms.append(term)
            rest = rest[length + 1 :]
            if not rest.strip() and text.rstrip().endswith("+") and not str(term).endswith("+"):
                raise UsageError(f"The place {text!r} ends in a plus sign. {FORMS}")
        if not terms:
            raise UsageError(f"The place is empty. {FORMS}")
        return cls(tuple(dict.fromkeys(terms)))

    def __str__(self) -> str:
        """Text that ``parse`` reads back, from any folder."""
        return " + ".join(f'"{term}"' if "+" in str(term) else str(term) for term in self.terms)

    @property
    def is_personal(self) -> bool:
        """Whether a file differs between participants."""
        return any(isinstance(term, Path) and PARTICIPANT in str(term) for term in self.terms)

    def files(self, participant: str | None = None) -> list[Path]:
        """Its mask files, for the participant with this label."""
        return [file_for(term, participant) for term in self.terms if isinstance(term, Path)]


def file_for(path: Path, participant: str | None) -> Path:
    """The path with the participant's label, such as 01, in the place of ``{sub}``."""
    if PARTICIPANT not in str(path):
        return path
    if participant is None:
        raise UsageError(
            f"{path} differs between participants, and one file is needed for the whole group. "
            f"Give a path without {PARTICIPANT}."
        )
    return Path(str(path).replace(PARTICIPANT, participant))


def _first_term(rest: str, whole: str) -> tuple[str | Sphere | Path, int]:
    """The term that ``rest`` begins with, and its length."""
    if quoted := _QUOTED.match(rest):
        return _name_or_file(quoted[2]), quoted.end()
    if sphere := _SPHERE.match(rest):
        return _sphere(sphere[1], whole), sphere.end()
    pieces = rest.split("+")
    for count in range(2, len(pieces) + 1):
        joined = "+".join(pieces[:count])
        if isinstance(path := _name_or_file(joined), Path) and _exists(path):
            return path, len(joined)
    term = pieces[0].strip()
    if not term:
        raise UsageError(
            f"The place {whole!r} has nothing beside a plus sign. Put quotes around a name that "
            f"holds one. {FORMS}"
        )
    if re.match(r"sphere\s*[(\[]", term, re.IGNORECASE):
        raise _bad_sphere(whole)
    return _name_or_file(term), len(pieces[0])


def _exists(path: Path) -> bool:
    """For any participant, if it differs between them."""
    pattern = glob.escape(str(path.relative_to(path.anchor))).replace(PARTICIPANT, "*")
    return any(Path(path.anchor).glob(pattern))


def _name_or_file(text: str) -> str | Path:
    # A link is not followed: its own name may be what says which hemisphere it holds.
    text = text.strip()
    return Path(text).expanduser().absolute() if text.lower().endswith(_IMAGE_ENDINGS) else text


def _sphere(numbers: str, whole: str) -> Sphere:
    # Word processors turn a typed hyphen into a minus sign or a dash.
    numbers = numbers.replace("\u2212", "-").replace("\u2013", "-").strip().removesuffix("mm")
    try:
        x, y, z, radius = map(float, numbers.split("," if "," in numbers else None))
    except ValueError:
        raise _bad_sphere(whole) from None
    if not (math.isfinite(x + y + z + radius) and radius > 0):
        raise _bad_sphere(whole)
    return Sphere((x, y, z), radius)


def _bad_sphere(whole: str) -> UsageError:
    return UsageError(
        f"The place {whole!r} has a sphere that cannot be read. Give its centre and a radius "
        "above 0, in mm, such as sphere(40, -55, -18, 8)."
    )


@dataclass(frozen=True)
class RoiSettings:
    """The regions of interest. None means that the user did not choose."""

    regions: tuple[tuple[str, str], ...] = ()  # name and place
    localizers: tuple[tuple[str, str], ...] = ()  # a region's name, and [TASK:]CONTRAST
    top: float | None = None  # percent
    negligible: float | None = None  # in the units of the effects

    def __post_init__(self) -> None:
        places = tuple((name, str(Place.parse(text))) for name, text in self.regions)
        object.__setattr__(self, "regions", tuple(dict.fromkeys(places)))
        for option, pairs in (("--roi", self.regions), ("--localizer", self.localizers)):
            names = [" ".join(name.split()).casefold() for name, _ in pairs]
            if twice := [name for name in names if names.count(name) > 1]:
                raise UsageError(f"{option} gives the name {twice[0]!r} two meanings. Rename one.")
        known = [name for name, _ in self.regions]
        for name, _ in self.localizers:
            if known and name not in known:
                raise UsageError(
                    f"--localizer names the region {name!r}, which no --roi defines. "
                    + suggestion(name, known)
                )
        if self.top is not None and not 0 < self.top <= 100:
            raise UsageError(f"--localizer-top must be above 0, and at most 100; got {self.top!r}.")
        if self.negligible is not None and not 0 < self.negligible < math.inf:
            raise UsageError(f"--negligible must be an effect above 0; got {self.negligible!r}.")

    def after(self, earlier: "RoiSettings") -> "RoiSettings":
        """What is in force, if results have ``earlier`` settings. New regions replace them all."""
        if self.regions:
            settings = self
        else:
            settings = RoiSettings(
                earlier.regions,
                tuple((dict(earlier.localizers) | dict(self.localizers)).items()),
                self.top or earlier.top,
                self.negligible or earlier.negligible,
            )
        if not settings.regions and settings != RoiSettings():
            raise UsageError(
                "--localizer, --localizer-top and --negligible concern regions of interest, and "
                "there are none. Give --roi NAME=PLACE too."
            )
        if settings.top and not settings.localizers:
            raise UsageError("--localizer-top sets how much --localizer takes. Give both.")
        return settings
