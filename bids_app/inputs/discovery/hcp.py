"""Analyses from an HCP Young Adult or Lifespan tree, as it is downloaded."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bids_app.errors import MissingInputError, NothingSelectedError, UsageError
from bids_app.formats.images import Header, read_header
from bids_app.inputs.analysis import Analysis, Candidate, NoEventsError, Run, SurfaceFile
from bids_app.inputs.discovery.checks import aborted_warning, is_aborted
from bids_app.inputs.discovery.layout import list_folder
from bids_app.inputs.discovery.selection import Query, Selection
from bids_app.inputs.discovery.tasks import shared_tasks
from bids_app.inputs.discovery.timing import Metadata, repetition_time
from bids_app.settings import DataSettings

_YOUNG_ADULT_TR, _LIFESPAN_TR = 0.72, 0.8
# 100307, or with a visit as in Lifespan: HCD0001_V1_MR.
_HOME = re.compile(r"([A-Za-z0-9]+)(?:_([A-Za-z0-9]+)_MR)?")
_RUN = re.compile(r"tfMRI_([A-Za-z0-9]+)_(LR|RL|AP|PA)")
_VOLUME = re.compile(r"((?:_hp\d+)?(?:_[a-z]*clean)*)\.nii\.gz")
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


def _minus_the_rest(conditions: tuple[str, ...], own: tuple[str, ...]) -> str:
    """HCP's AVG is the mean of the other conditions, not of all."""
    return f"{_mean(own)} - {_mean(tuple(name for name in conditions if name not in own))}"


_WM = CONDITIONS["WM"]
# HCP's own names are in the singular. The plural ones are kept for those who rely on them.
_WM_NAMES = {name: c for c in _CATEGORIES for name in (c.upper(), c.upper().removesuffix("S"))}
CONTRASTS = {
    "EMOTION": (("FACES-SHAPES", "fear - neut"),),
    "GAMBLING": (("PUNISH-REWARD", "loss - win"),),
    "LANGUAGE": (("STORY-MATH", "story - math"),),
    "MOTOR": tuple((f"{m.upper()}-AVG", _minus_the_rest(_MOVEMENTS, (m,))) for m in _MOVEMENTS),
    "RELATIONAL": (("REL-MATCH", "relation - match"),),
    "SOCIAL": (("TOM-RANDOM", "mental - rnd"),),
    "WM": (
        ("2BK-0BK", f"{_mean(_WM, '2bk')} - {_mean(_WM, '0bk')}"),
        *(
            (f"{name}-AVG", _minus_the_rest(_WM, (f"0bk_{c}", f"2bk_{c}")))
            for name, c in _WM_NAMES.items()
        ),
    ),
}


@dataclass(frozen=True, order=True)
class _Version:
    """One way in which a run is stored. The best sorts first."""

    is_volume: bool
    registration: str  # MSMAll or MSMSulc
    processing: str  # such as _hp0_clean_rclean_tclean

    def __str__(self) -> str:
        if self.is_volume:
            return f"MNI{self.processing} volumes"
        return f"{self.registration}{self.processing} CIFTI"

    def is_in(self, space: str) -> bool:
        names = [_VOLUME_SPACE] if self.is_volume else ["fsLR", "fsLR:den-91k", self.registration]
        return space.casefold() in (name.casefold() for name in names)


def _versions(folder: Path) -> dict[_Version, Path]:
    found = {}
    for path in list_folder(folder):
        rest = path.name.removeprefix(folder.name)
        if match := _VOLUME.fullmatch(rest):
            found[_Version(True, "MSMSulc", match[1])] = path
        elif match := _CIFTI.fullmatch(rest):
            found[_Version(False, "MSMAll" if match[1] else "MSMSulc", match[2])] = path
    return found


@dataclass(frozen=True)
class RunFolder:
    """A folder such as ``100307/MNINonLinear/Results/tfMRI_WM_LR``, and what its path says."""

    participant: str
    session: str | None
    task: str
    direction: str
    path: Path

    @property
    def home(self) -> Path:
        return self.path.parents[2]

    @property
    def entities(self) -> dict[str, str]:
        found = {"sub": self.participant, "task": self.task.upper(), "dir": self.direction}
        return found | {"run": self.direction} | ({"ses": self.session} if self.session else {})


def parse_run_folder(path: Path) -> RunFolder | None:
    home, run = _HOME.fullmatch(path.parents[2].name), _RUN.fullmatch(path.name)
    return RunFolder(home[1], home[2], run[1], run[2], path) if home and run else None


_Stored = dict[RunFolder, dict[_Version, Path]]


def _is_participant(folder: Path) -> bool:
    return bool(_HOME.fullmatch(folder.name)) and (folder / "MNINonLinear").is_dir()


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
        self.asked, self.pool_sessions = data.participants, data.pool_sessions
        self._homes: dict[str, list[Path]] = {}
        for path in [root] if self.is_single else list_folder(root):
            self._homes.setdefault(path.name.partition("_")[0], []).append(path)

    def _visits(self, participant: str) -> list[Path]:
        return list(filter(_is_participant, self._homes.get(participant, ())))

    def participants(self) -> list[str]:
        return list(filter(self._visits, self.asked)) or list(filter(self._visits, self._homes))

    def _folders(self, participant: str) -> list[Path]:
        results = (home / "MNINonLinear" / "Results" for home in self._visits(participant))
        return [path for own in results for path in list_folder(own) if path.name[:5] == "tfMRI"]

    def passed_over(self, participants: Sequence[str]) -> str | None:
        for folder in (folder for label in participants for folder in self._folders(label)):
            images = [*folder.glob("*.dtseries.nii"), *folder.glob(f"{folder.name}*.nii.gz")]
            if images and not (parse_run_folder(folder) and _versions(folder)):
                return (
                    f"{images[0]} was passed over: it is not one run's unsmoothed series, such as "
                    "tfMRI_WM_LR/tfMRI_WM_LR_Atlas_MSMAll.dtseries.nii. Download those."
                )
        return None

    def nothing_found(self, participants: Sequence[str]) -> str:
        return (
            f"There is no task series in {self.root}. An HCP tree has them in "
            "<participant>/MNINonLinear/Results/tfMRI_<TASK>_<LR|RL|AP|PA>/. "
            f"{self.passed_over(participants) or ''}"
        ).strip()

    def tasks_to_join(self) -> list[str]:
        """The selected tasks, if anybody did more than one of them."""
        done: dict[str, set[str]] = {}
        paths = (path for participant in self._homes for path in self._folders(participant))
        for folder in filter(None, map(parse_run_folder, paths)):
            if self.selection.takes_series(folder.entities) and (folder.path / "EVs").is_dir():
                done.setdefault(folder.participant, set()).add(folder.task)
        return shared_tasks(done.values())

    def candidates(self, participant: str) -> list[Candidate]:
        groups: dict[tuple[str | None, str], _Stored] = {}
        for folder in filter(None, map(parse_run_folder, self._folders(participant))):
            key = None if self.pool_sessions else folder.session, folder.task
            groups.setdefault(key, {})[folder] = _versions(folder.path)
        candidates = []
        for (session, task), stored in groups.items():
            taken = {f: own for f, own in stored.items() if self.selection.takes_series(f.entities)}
            if any(stored.values()):
                build = partial(self._analysis, session, taken) if any(taken.values()) else None
                runs = frozenset(folder.direction for folder in stored)
                sessions = frozenset(folder.session for folder in stored if folder.session)
                candidates.append(Candidate(participant, session, task, runs, build, sessions))
        return candidates

    def _analysis(self, session: str | None, stored: _Stored) -> Analysis:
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
        series = {folder: own[best] for folder, own in stored.items() if best in own}
        first = next(iter(series))
        surfaces = _surfaces(first.home, best)
        if surfaces:
            notes.append(f"The participant's surfaces are those in {surfaces[0].path.parent}.")
        warnings = [f"{f.path} is left out: it has no {best}." for f in stored if f not in series]
        headers = {folder: read_header(path) for folder, path in series.items()}
        longest = max(header.volumes for header in headers.values())
        runs = []
        for folder, header in headers.items():
            if is_aborted(header.volumes, longest):
                warnings.append(aborted_warning(folder.path.name, header.volumes, longest))
            else:
                runs.append(_run(folder, series[folder], header, session is None, warnings))
        return Analysis(
            participant=first.participant,
            session=session,
            task=first.task,
            layout="hcp",
            kind="volume" if best.is_volume else "cifti",
            space=_VOLUME_SPACE if best.is_volume else "fsLR",
            density=None if best.is_volume else "91k",
            runs=tuple(runs),
            surfaces=surfaces,
            notes=tuple(notes),
            warnings=tuple(dict.fromkeys(warnings)),
            registration=None if best.is_volume else best.registration,
        )


def _ev_files(folder: RunFolder, warnings: list[str]) -> tuple[Path, ...]:
    evs = folder.path / "EVs"
    named = tuple(evs / f"{name}.txt" for name in CONDITIONS.get(folder.task, ()))
    missing = [path.name for path in named if not path.exists()]
    if named and not missing:
        return named
    # Lifespan has other tasks, and other names for the conditions of EMOTION.
    is_other_task = not named or (folder.session and len(missing) == len(named))
    found = tuple(p for p in list_folder(evs) if p.suffix == ".txt" and p.stem != "Sync")
    if is_other_task and found:
        warnings.append(
            f"Each EV file of {folder.task} is taken as a condition: "
            f"{', '.join(path.stem for path in found)}. If some code the same trials, choose among "
            "them with a Stats Model (--model)."
        )
        return found
    raise (MissingInputError if named else NoEventsError)(
        f"{evs} lacks {', '.join(missing) or 'EV files'}. Download the task's package again; an "
        "empty file stands for a condition that did not occur."
    )


def _run(
    folder: RunFolder, series: Path, header: Header, is_pooled: bool, warnings: list[str]
) -> Run:
    tr = _LIFESPAN_TR if folder.session else _YOUNG_ADULT_TR
    # HCP copies the step from a volume's header with no check of its unit.
    if header.tr is not None and round(header.tr, 3) not in (tr, 1000 * tr, 1):
        tr = repetition_time(Metadata(), Metadata(), header.tr, series, warnings)
    session = f"ses-{folder.session}_" if is_pooled and folder.session else ""
    motion = series.parent / "Movement_Regressors.txt"
    return Run(
        label=f"{session}dir-{folder.direction}",
        series=dict.fromkeys(header.structures, series),
        volumes=header.volumes,
        tr=tr,
        # HCP does not correct slice timing, and its own analysis, FSL's, models the middle.
        start_time=tr / 2,
        events=_ev_files(folder, warnings),
        confounds=motion if motion.exists() or motion.is_symlink() else None,
        session=folder.session,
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
