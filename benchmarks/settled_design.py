"""Noise components and the fitted shift, on real runs.

SURFBAYES_TEST_DATA=DIR python -m benchmarks.settled_design [nulls] [haxby] [msc] [shift]
"""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

from benchmarks.comparison import FORREST, MSC, data_folder, print_table, real_recordings
from benchmarks.planting import KINDS, Truths, false_events, false_names
from benchmarks.wild_volumes import haxby_files
from bids_app.api.runs import draft_runs
from bids_app.design.designs import plan_designs
from bids_app.design.samples import StructureSeries, in_units
from bids_app.design.settle import SettleSettings, settle_design
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import Structure
from bids_app.glm.checks import check_design
from bids_app.glm.components import CleanRun, estimates
from bids_app.glm.evidence import reduce_run, usable_mask
from bids_app.glm.regressors import design_from_events
from bids_app.inference.unsmoothed import Unsmoothed
from bids_app.inputs.discovery.find import find_analyses
from bids_app.settings import DataSettings, DesignSettings, NoiseSettings
from bids_app.spatial.model import Runs

DESIGNS = 80  # false ones, of two conditions each: 320 one-sided maps
HAXBY_TR, HAXBY_SHIFT = 2.5, -5.0


@cache
def recordings(dataset):
    """MSC's two runs of the left cortex, or Forrest's one of the right on 5,000 vertices."""
    if dataset == MSC:
        return real_recordings(data_folder() / MSC)
    return real_recordings(data_folder() / FORREST, resample=5000, structures=("R",))


def settle(structure, mask, bold, events, nuisance, tr, high_pass=None, shift=0.0, **choices):
    modelling = DesignSettings(hrf="spm", high_pass=high_pass, hrf_shift=shift)
    runs = draft_runs(bold, events, nuisance, structure.size, tr, 0.0, modelling)
    whole = StructureSeries(structure, mask, [own.view for own in runs.series])
    return settle_design([whole], runs.drafts, runs.names, runs.peaks, SettleSettings(**choices))


def settle_false(runs, bold, events, **choices):
    """With the real task among the nuisance terms."""
    nuisance = [pd.concat([run.design, run.nuisance], axis=1) for run in runs]
    return settle(runs[0].structure, runs[0].mask, bold, events, nuisance, runs[0].tr, **choices)


def has_region(runs, design, seed):
    """For each condition and sign, whether a region passes at 5%."""
    structure = runs[0].structure
    evidence = tuple(
        reduce_run(
            run.bold,
            own.fields,
            structure,
            NoiseSettings(),
            nuisance=own.nuisance,
            mask=run.mask,
            keep=own.keep,
            tr=run.tr,
        )
        for run, own in zip(runs, design.runs, strict=True)
    )
    names = tuple(map(str, range(len(runs))))
    model = Unsmoothed(Runs(evidence, names), structure, seed)
    tests = [model.t_test(weights) for weights in np.eye(len(evidence[0].fields))]
    return [np.nanmin(test.p(sign, 1)) <= 0.05 for test in tests for sign in (1, -1)]


def nulls():
    both = {"denoise": 10, "hrf_shift": "fit"}
    cases = [
        ("MSC, one run", MSC, 1, {"denoise": 10}),
        ("MSC, one run", MSC, 1, {"hrf_shift": "fit"}),
        ("MSC, two runs", MSC, 2, both),
        ("MSC, two runs", MSC, 2, both | {"denoise": "auto"}),
        ("Forrest", FORREST, 1, both),
    ]
    rows = []
    for number, (data, dataset, count, choices) in enumerate(cases):
        found, shifted = [], []
        for seed in range(DESIGNS):
            random, every = np.random.default_rng([24, number, seed]), recordings(dataset)
            runs = every if count > 1 else [every[seed // 2 % len(every)]]
            events = [false_events(run, KINDS[seed % 2], false_names(2), random) for run in runs]
            design = settle_false(runs, [run.bold for run in runs], events, **choices)
            found += has_region(runs, design, seed)
            shifted.append(design.shift != 0)
        options = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in choices.items())
        rows.append((data, options, len(found), np.mean(found), np.mean(shifted)))
        print(rows[-1], file=sys.stderr)
    table = pd.DataFrame(rows, columns=["Data", "Options", "Maps", "With a region", "Shifted"])
    formats = {"Maps": "d", "With a region": ".1%", "Shifted": ".1%"}
    print_table(table.set_index(["Data", "Options"]), formats)


def effects(bold, runs, inside):
    """K x N least-squares effects of these runs together, in percent."""
    clean = [
        CleanRun.of(
            in_units(own[:, inside], run.keep, True),
            check_design(run.fields, run.nuisance, keep=run.keep),
        )
        for own, run in zip(bold, runs, strict=True)
    ]
    return estimates(clean, [run.fields[:, :0] for run in clean], 0)


def haxby_split(fitted, first, second):
    """The number that auto takes on the ``fitted`` runs, and the errors with it over those without.

    Two sets of other runs, never denoised, stand for the truth: the mean product of an estimate's
    misses of the two is its own squared error.
    """
    mask, runs = haxby_files(data_folder())
    points = np.argwhere(mask)[:, :2] * (3.1, 3.75)
    structure = Structure(Mesh(np.pad(points, ((0, 0), (0, 1))), Delaunay(points).simplices))
    inside = np.ones(len(points), bool)

    def fit(numbers, rule):
        bold, events, motion = map(list, zip(*(runs[n] for n in numbers), strict=True))
        tables = bold, events, motion, HAXBY_TR, 128.0, HAXBY_SHIFT
        design = settle(structure, inside, *tables, denoise=rule)
        return effects(bold, design.runs, inside), design

    (one, _), (other, _), (plain, _) = (fit(own, 0) for own in (first, second, fitted))
    denoised, design = fit(fitted, "auto")

    def errors(estimate):
        misses = [estimate - truth for truth in (one, other)]
        shared = [miss.mean(axis=0) for miss in misses]
        differences = [miss - own for miss, own in zip(misses, shared, strict=True)]
        return np.mean(np.multiply(*differences)), np.mean(np.multiply(*shared))

    warned = any("strongest response falls" in warning for warning in design.warnings)
    return design.denoising.components, *errors(plain), *errors(denoised), warned


def haxby():
    orders = [np.random.default_rng([24, seed]).permutation(12) for seed in range(20)]
    columns = ["Components", "Differences", "Shared", "Differences, auto", "Shared, auto", "Warned"]
    table = pd.DataFrame([haxby_split(*np.split(own, [6, 9])) for own in orders], columns=columns)
    means = table.mean().to_frame("Haxby, 6 runs").T.rename_axis("Data")
    print_table(means, dict.fromkeys(columns, ".3f"))
    print("Numbers chosen:", sorted(table["Components"]))


def msc():
    runs = recordings(MSC)
    bold, inside = [run.bold for run in runs], np.all([run.evidence.mask for run in runs], axis=0)

    def fit(numbers, rule):
        tables = (
            [getattr(runs[n], key) for n in numbers] for key in ("bold", "design", "nuisance")
        )
        return settle(runs[0].structure, inside, *tables, runs[0].tr, denoise=rule)

    count = fit([0, 1], "auto").denoising.components
    plain = [effects([bold[n]], fit([n], 0).runs, inside) for n in (0, 1)]
    for number in sorted({count, 10}):
        denoised = [effects([bold[n]], fit([n], number).runs, inside) for n in (0, 1)]
        ratio = sum(np.sum((denoised[n] - plain[1 - n]) ** 2) for n in (0, 1))
        ratio /= 2 * np.sum((plain[0] - plain[1]) ** 2)
        print(
            f"MSC: auto takes {count}. With {number}, a run misses the other {ratio:.3f} as much."
        )


def explained(run, events, shift):
    """The mean R² of the best 1% of locations."""
    fields = design_from_events(events.assign(onset=events["onset"] + shift), run.times)
    keep = run.keep
    inside = usable_mask(run.bold, run.mask, True, keep)
    clean = CleanRun.of(
        in_units(run.bold[:, inside], keep, True), check_design(fields, run.nuisance, keep=keep)
    )
    basis = np.linalg.qr(clean.fields[:, clean.fields.any(axis=0)])[0]
    shares = np.sum((basis.T @ clean.series) ** 2, axis=0) / np.sum(clean.series**2, axis=0)
    return np.sort(shares)[-len(shares) // 100 :].mean()


def real_events(dataset):
    """Each run's events, with onsets counted from its first volume's time."""
    found = find_analyses(data_folder() / dataset, DataSettings())
    (design,) = plan_designs(found, DesignSettings()).designs
    return [
        run.events.assign(onset=run.events["onset"] - run.times[0]).rename(
            columns={"condition": "trial_type"}
        )[["onset", "duration", "trial_type"]]
        for run in design.runs
    ]


def shift():
    """Fit the shift on one run of MSC, or one half of Forrest's, and judge it on the other."""
    (forrest,), (events,) = recordings(FORREST), real_events(FORREST)
    middle = len(forrest.bold) // 2
    halves = [
        (
            replace(forrest, **cut(forrest, part)),
            events.assign(onset=events["onset"] - forrest.tr * part.start),
        )
        for part in (slice(0, middle), slice(middle, None))
    ]
    rows, both = [], list(zip(recordings(MSC), real_events(MSC), strict=True))
    for data, parts in (("MSC", both), ("Forrest", halves)):
        for (run, own), (other, theirs) in (parts, parts[::-1]):
            tables = run.bold, own, run.nuisance, run.tr
            found = settle(run.structure, run.mask, *tables, hrf_shift="fit").shift
            without, shifted = (explained(other, theirs, seconds) for seconds in (0, found))
            rows.append((data, found, without, shifted, shifted / without - 1))
    table = pd.DataFrame(rows, columns=["Data", "Shift", "R², none", "R², fitted", "Gain"])
    formats = {"Shift": "+.2f", "R², none": ".3f", "R², fitted": ".3f", "Gain": "+.0%"}
    print_table(table.set_index("Data"), formats)
    for dataset in (MSC, FORREST):
        misses = np.array([planted_shift(dataset, seed) - 1.25 for seed in range(16)])
        print(
            f"{dataset}: a planted 1.25 s is missed by {misses.mean():+.2f} s on average, "
            f"{np.sqrt(np.mean(misses**2)):.2f} s rms; {np.mean(abs(misses) <= 0.3):.0%} within 0.3"
        )


def cut(run, part):
    tables = {key: getattr(run, key)[part].reset_index(drop=True) for key in ("design", "nuisance")}
    return tables | {"bold": run.bold[part]}


@cache
def truths(dataset):
    return Truths(recordings(dataset)[0])


def planted_shift(dataset, seed):
    random, runs = np.random.default_rng([25, seed]), recordings(dataset)
    truth = truths(dataset)("discs", 1, random)
    events = [false_events(run, KINDS[seed % 2], ["planted"], random) for run in runs]
    bold = []
    for run, own in zip(runs, events, strict=True):
        late = design_from_events(own.assign(onset=own["onset"] + 1.25), run.times).to_numpy()
        bold.append(run.bold * (1 + (late - late.mean()) @ truth / 100))
    return settle_false(runs, bold, events, hrf_shift="fit").shift


def main():
    studies = {"nulls": nulls, "haxby": haxby, "msc": msc, "shift": shift}
    for name in sys.argv[1:] or studies:
        studies[name]()


if __name__ == "__main__":
    main()
