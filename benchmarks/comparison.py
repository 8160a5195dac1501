"""What the validation studies share: real runs, the two methods, and their tables."""

import os
import sys
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from bids_app.design.designs import plan_designs
from bids_app.formats.images import read_series
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import Structure
from bids_app.geometry.weights import has_signal
from bids_app.glm.checks import check_design
from bids_app.glm.classical import ClassicalFit, combine_runs, fit_classical_run
from bids_app.glm.contrasts import parse_contrast
from bids_app.glm.evidence import reduce_run, usable_mask
from bids_app.glm.unsteady import unsteady_volumes
from bids_app.inference.t_tests import t_test
from bids_app.inference.unsmoothed import Unsmoothed
from bids_app.inputs.discovery.find import find_analyses
from bids_app.inputs.structures.geometry import load_geometry
from bids_app.inputs.structures.volumes import build_projector
from bids_app.settings import (
    DataSettings,
    DesignSettings,
    ModelSettings,
    NoiseSettings,
    SurfaceSettings,
)
from bids_app.spatial.model import Runs, fit_spatial

MSC, FORREST = "msc01-motor", "forrest-localizer"
FWHM = 6.0


@dataclass(frozen=True, eq=False)
class Recording:
    """One run on one hemisphere or on the subcortex, and how it is to be fitted."""

    bold: np.ndarray
    design: pd.DataFrame
    mesh: Mesh
    mask: np.ndarray | None = None
    nuisance: pd.DataFrame | None = None
    tr: float = 2.0
    noise: NoiseSettings = field(default_factory=NoiseSettings)
    ar_map: np.ndarray | None = None
    find_unsteady: bool = True

    @property
    def times(self):
        return self.tr * np.arange(len(self.bold))

    @cached_property
    def structure(self):
        return _structure_of(self.mesh)

    @cached_property
    def keep(self):
        """Every volume but the unsteady first ones, which are found as the command finds them."""
        regressors = check_design(self.design, self.nuisance)
        usable = usable_mask(self.bold, self.mask, self.noise.scale, regressors.keep)
        keep = regressors.keep.copy()
        if self.find_unsteady:
            keep[unsteady_volumes(self.bold, usable, regressors, self.tr)] = False
        return keep

    @cached_property
    def evidence(self):
        return reduce_run(self.bold, self.design, self.structure, self.noise, **self._options())

    def bayesian(self, seed=0, **options):
        settings = ModelSettings(seed=seed, **options)
        return fit_spatial([self.evidence], self.structure, settings, ["run"])

    def unsmoothed(self, seed=0, fwhm=None):
        return unsmoothed([self], seed, fwhm)

    def classical_run(self, fwhm=FWHM):
        return fit_classical_run(
            self.bold, self.design, self.structure, self.noise, fwhm=fwhm, **self._options()
        )

    def classical(self, fwhm=FWHM, seed=0):
        return combine_runs([self.classical_run(fwhm)], ["run"], seed)

    def _options(self):
        names = ("nuisance", "mask", "keep", "tr", "ar_map")
        return {name: getattr(self, name) for name in names}


def run_names(recordings):
    return tuple("run" + "'" * number for number in range(len(recordings)))


def unsmoothed(recordings, seed=0, fwhm=None):
    """Runs together, for the test of regions, which needs no hyperparameters."""
    runs = Runs(tuple(run.evidence for run in recordings), run_names(recordings))
    return Unsmoothed(runs, recordings[0].structure, seed, fwhm)


@lru_cache(maxsize=8)
def _structure_of(mesh):
    """One for all the recordings on a mesh, so that they share its elements and neighbours."""
    return Structure(mesh)


def data_folder():
    folder = os.environ.get("SURFBAYES_TEST_DATA")
    if not folder:
        sys.exit(f"Set SURFBAYES_TEST_DATA to the folder that holds {MSC} and {FORREST}.")
    return Path(folder)


def load_series(run, geometry, projector=None):
    """A run's series on the fitted mesh, as the steps of the graph bring it there."""
    path = run.series[geometry.hemi]
    series = projector.read(path) if projector else read_series(path, geometry.hemi)
    return geometry.to_fit(series, has_signal(series))


def effect_of(model, contrast):
    """A contrast, as text or as weights, of a classical fit or of a posterior."""
    weights = parse_contrast(contrast, model.fields) if isinstance(contrast, str) else contrast
    return t_test(model, weights) if isinstance(model, ClassicalFit) else model.combine(weights)


def real_recordings(dataset, resample=None, structures=("L", "R")):
    """Each structure and run of a BIDS dataset, read and modelled as the command line does."""
    (design,) = plan_designs(find_analyses(dataset, DataSettings()), DesignSettings()).designs
    analysis, recordings = design.analysis, []
    for hemi in (hemi for hemi in analysis.structures if hemi in structures):
        geometry = load_geometry(analysis, hemi, SurfaceSettings(resample=resample))
        projector = build_projector(analysis, hemi) if analysis.kind == "volume" else None
        for run, own in zip(analysis.runs, design.runs, strict=True):
            bold = load_series(run, geometry, projector)
            recordings.append(
                Recording(bold, own.fields, geometry.mesh, geometry.mask, own.nuisance, run.tr)
            )
    return recordings


def covered(effect, truth, multiple=1.96):
    """Whether each vertex's 95% interval holds the truth."""
    return np.abs(effect.mean - truth) <= multiple * effect.sd


def print_table(table, formats):
    """Print the index and the columns in ``formats`` as Markdown, as docs/validation.md has it."""
    levels = list(table.index.names)
    print("\n| " + " | ".join([*levels, *formats]) + " |")
    print("|" + "---|" * len(levels) + "--:|" * len(formats))
    for row in table.reset_index().to_dict("records"):
        cells = [str(row[level]) for level in levels]
        cells += ["" if pd.isna(row[c]) else format(row[c], spec) for c, spec in formats.items()]
        print("| " + " | ".join(cells) + " |")
