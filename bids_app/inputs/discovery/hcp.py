"""Analyses from the HCP Young Adult tree, as it is downloaded."""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bids_app.errors import MissingInputError, NothingSelectedError, UsageError
from bids_app.formats.images import read_header
from bids_app.inputs.analysis import Analysis, Offer, Run, SurfaceFile
from bids_app.inputs.discovery.layout import list_folder
from bids_app.inputs.discovery.selection import Query, Selection
from bids_app.inputs.discovery.timing import Metadata, repetition_time
from bids_app.settings import DataSettings

_TR = 0.72
_VOLUME_SPACE = "MNI152NLin6Asym"
# Those with _s4 and the like were smoothed for HCP's own analysis.
_CIFTI = re.compile(r"_Atlas(_MSMAll)?((?:_(?!s\d)[a-z0-9]+)*)\.dtseries\.nii")
_MOVEMENTS = ("lf", "lh", "rf", "rh", "t")
_CATEGORIES = ("body", "faces", "places", "tools")

# EVs/ also holds Sync.txt, statistics and other codings of the same trials, so these are named.
CONDITIONS = {
    "EMOTION": ("fear", "neut"),
    "GAMBLING": ("loss", "win"),
    "LANGUAGE": ("math", "story"),
    "MOTOR": ("cue", *_MOVEMENTS),
    "RELATIONAL": ("match", "relation"),
    "SOCIAL": ("mental", "rnd"),
    "WM": tuple(f"{load}_{kind}" for load in ("0bk", "2bk") for kind in _CATEGORIES),
}


def _mean(conditions: tuple[str, ...], part: str = "") -> str:
    names = [name for name in conditions if part in name]
    return f"({' + '.join(names)}) / {len(names)}"


_WM = CONDITIONS["WM"]
CONTRASTS = {
    "EMOTION": (("FACES-SHAPES", "fear - neut"),),
    "GAMBLING": (("PUNISH-REWARD", "loss - win"),),
    "LANGUAGE": (("STORY-MATH", "story - math"),),
    "MOTOR": tuple((f"{m.upper()}-AVG", f"{m} - {_mean(_MOVEMENTS)}") for m in _MOVEMENTS),
    "RELATIONAL": (("REL-MATCH", "relation - match"),),
    "SOCIAL": (("TOM-RANDOM", "mental - rnd"),),
    "WM": (
        ("2BK-0BK", f"{_mean(_WM, '2bk')} - {_mean(_WM, '0bk')}"),
        *((f"{c.upper()}-AVG", f"{_mean(_WM, c)} - {_mean(_WM)}") for c in _CATEGORIES),
    ),
}


@dataclass(frozen=True, order=True)
class _Version:
    """One way in which a run is stored. The best sorts first."""

    is_volume: bool
    registration: str  # MSMAll or MSMSulc
    processing: str  # such as _hp0_clean_rclean_tclean

    def __str__(self) -> str:
        return "MNI volumes" if self.is_volume else f"{self.registration}{self.processing} CIFTI"

    def is_in(self, space: str) -> bool:
        names = [_VOLUME_SPACE] if self.is_volume else ["fsLR", "fsLR:den-91k", self.registration]
        return space.casefold() in (name.casefold() for name in names)


def _versions(folder: Path) -> dict[_Version, Path]:
    found = {}
    for path in list_folder(folder):
        rest = path.name.removeprefix(folder.name)
        if rest == ".nii.gz":
            found[_Version(True, "MSMSulc", "")] = path
        elif match := _CIFTI.fullmatch(rest):
            found[_Version(False, "MSMAll" if match[1] else "MSMSulc", match[2])] = path
    return found


def _is_participant(folder: Path) -> bool:
    return folder.name.isalnum() and (folder / "MNINonLinear").is_dir()


def is_hcp(root: Path) -> bool:
    if (root / "dataset_description.json").exists():
        return False
    return _is_participant(root) or any(map(_is_participant, list_folder(root)))


def _upper(query: Query) -> Query:
    """Tasks and directions are taken in either case, and with or without tfMRI_."""
    return {
        key: frozenset(v and v.upper().removeprefix("TFMRI_") for v in values)
        if key in ("task", "run", "dir")
        else values
        for key, values in query.items()
    }


class HcpTree:
    """A folder of participants, or one participant's folder."""

    def __init__(self, root: Path, data: DataSettings, selection: Selection) -> None:
        if data.derivatives:
            raise UsageError("--derivatives has no meaning for an HCP tree. Leave it out.")
        self.root, self.is_single = root, _is_participant(root)
        self.selection = replace(
            selection, labels=_upper(selection.labels), series=tuple(map(_upper, selection.series))
        )
        self.asked = data.participants

    def participants(self) -> list[str]:
        if self.is_single:
            return [self.root.name]
        asked = [label for label in self.asked if _is_participant(self.root / label)]
        return asked or [path.name for path in list_folder(self.root) if _is_participant(path)]

    def nothing_found(self) -> str:
        return (
            f"There is no task series in {self.root}. An HCP tree has them in "
            "<participant>/MNINonLinear/Results/tfMRI_<TASK>_<LR|RL>/."
        )

    def offers(self, participant: str) -> list[Offer]:
        home = self.root if self.is_single else self.root / participant
        results, offers = home / "MNINonLinear" / "Results", []
        for task in CONDITIONS:
            folders = {side: results / f"tfMRI_{task}_{side}" for side in ("LR", "RL")}
            stored = {
                side: _versions(folder) for side, folder in folders.items() if folder.is_dir()
            }
            taken = {
                side: versions
                for side, versions in stored.items()
                if self.selection.takes_series(
                    {"sub": participant, "task": task, "dir": side, "run": side}
                )
            }
            if any(stored.values()):
                build = partial(self._analysis, home, task, taken) if any(taken.values()) else None
                offers.append(Offer(participant, None, task, frozenset(stored), build))
        return offers

    def _analysis(self, home: Path, task: str, stored: dict[str, dict[_Version, Path]]) -> Analysis:
        versions = sorted({version for own in stored.values() for version in own})
        space = self.selection.space
        if not (allowed := [v for v in versions if space is None or v.is_in(space)]):
            raise NothingSelectedError(
                f"No series is in --space {space}. There is: {'; '.join(map(str, versions))}. "
                f"For an HCP tree, --space is MSMAll, MSMSulc, fsLR or {_VOLUME_SPACE}."
            )
        best = max(allowed, key=lambda version: sum(version in own for own in stored.values()))
        notes = [f"The series are the {best}."]
        if others := [str(version) for version in versions if version != best]:
            notes.append(f"Also found: {'; '.join(others)}. --space chooses another.")
        surfaces = _surfaces(home, best)
        if surfaces:
            notes.append(f"The participant's surfaces are those in {surfaces[0].path.parent}.")
        warnings = [
            f"tfMRI_{task}_{side} is left out: it has no {best}."
            for side, own in stored.items()
            if best not in own
        ]
        runs = [
            _run(own[best], task, side, warnings) for side, own in stored.items() if best in own
        ]
        return Analysis(
            participant=home.name,
            session=None,
            task=task,
            layout="hcp",
            kind="volume" if best.is_volume else "cifti",
            space=_VOLUME_SPACE if best.is_volume else "fsLR",
            density=None if best.is_volume else "91k",
            runs=tuple(runs),
            surfaces=surfaces,
            notes=tuple(notes),
            warnings=tuple(warnings),
            registration=None if best.is_volume else best.registration,
        )


def _run(series: Path, task: str, side: str, warnings: list[str]) -> Run:
    header = read_header(series)
    # HCP copies the step from a volume's header with no check of its unit.
    if header.tr is None or round(header.tr, 3) in (_TR, 1000 * _TR, 1):
        tr = _TR
    else:
        tr = repetition_time(Metadata(), Metadata(), header.tr, series, warnings)
    events = tuple(series.parent / "EVs" / f"{name}.txt" for name in CONDITIONS[task])
    if missing := [path.name for path in events if not path.exists()]:
        raise MissingInputError(
            f"{series.parent / 'EVs'} lacks {', '.join(missing)}. Download the task's package "
            "again; an empty file stands for a condition that did not occur."
        )
    motion = series.parent / "Movement_Regressors.txt"
    return Run(
        label=f"dir-{side}",
        series=dict.fromkeys(header.hemispheres, series),
        volumes=header.volumes,
        tr=tr,
        start_time=0.0,
        events=events,
        confounds=motion if motion.exists() or motion.is_symlink() else None,
    )


def _surfaces(home: Path, version: _Version) -> tuple[SurfaceFile, ...]:
    """The 32k surfaces of this registration: at the participant's own size, else warped to MNI.

    Volumes are warped to MNI, so only those surfaces lie in them.
    """
    tag = "_MSMAll" if version.registration == "MSMAll" else ""
    for frame in ("MNINonLinear",) if version.is_volume else ("T1w", "MNINonLinear"):
        folder = home / frame / "fsaverage_LR32k"
        found = tuple(
            SurfaceFile(path, hemi, kind, "fsLR", "32k")
            for hemi in "LR"
            for kind in ("midthickness", "white", "pial", "inflated")
            if (path := folder / f"{home.name}.{hemi}.{kind}{tag}.32k_fs_LR.surf.gii").exists()
        )
        if any(surface.kind == "midthickness" for surface in found):
            return found
    return ()
