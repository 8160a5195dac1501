"""The mean effect in each parcel of an atlas: that of a region of interest with the same place."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from bids_app.geometry.atlas import Atlas
from bids_app.geometry.structure import Structure
from bids_app.inference.intervals import Means, holm
from bids_app.inference.regions import size_columns
from bids_app.inference.roi_means import Patch, Weights, weighted_means

_INTERVAL = ["effect", "effect_low", "effect_high"]


def parcel_means(
    patch: Patch, atlas: Atlas, keys: np.ndarray, weights: Weights, labels: Collection[str]
) -> Means:
    """A contrast's mean from some runs, in the parcels with these ``keys`` (R, in order).

    ``patch`` covers the parcels. The mean is NaN in one that has no data.
    """
    own = atlas.keys[patch.locations]
    members = np.flatnonzero(np.isin(own, keys))
    parcels = np.searchsorted(keys, own[members])
    areas = np.bincount(parcels, patch.areas[members], len(keys))
    shares = patch.areas[members] / np.maximum(areas[parcels], 1e-30)
    matrix = sparse.csr_array((shares, (parcels, members)), shape=(len(keys), len(own)))
    means = weighted_means([patch], [matrix], weights, labels)
    return Means(np.where(areas > 0, means.effect, np.nan), means.variance, means.dof)


def structure_parcels(
    output: Structure, atlas: Atlas, means: Means, active: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """One structure's row for each parcel with a fitted location.

    ``means`` are those of all the atlas's parcels, in the order of their keys. ``active`` has the
    maps by name. Their shares weigh the locations by their extent.
    """
    fitted = np.isfinite(next(iter(active.values())))
    members = np.flatnonzero(fitted & np.isin(atlas.keys, list(atlas.names)))
    keys, firsts, parcels = np.unique(atlas.keys[members], return_index=True, return_inverse=True)
    extents = np.bincount(parcels, output.extents[members])
    tests = means.table().iloc[np.searchsorted(sorted(atlas.names), keys)].reset_index(drop=True)
    sides = pd.Series(output.hemispheres(members), dtype=object).groupby(parcels)
    columns = {
        "label": atlas.labels(members[firsts]),
        "hemisphere": sides.first().where(sides.nunique(dropna=False) == 1).to_numpy(),
        **size_columns(output, np.bincount(parcels), extents),
        **tests[_INTERVAL],
    }
    for name, values in active.items():
        inside = np.bincount(parcels, (output.extents * values)[members])
        columns[f"active_{name.replace(' ', '_')}"] = inside / np.maximum(extents, 1e-30)
    return pd.DataFrame(columns).join(tests.drop(columns=_INTERVAL))


def join_parcels(tables: Collection[pd.DataFrame]) -> pd.DataFrame:
    """The structures' tables as one, with ``p_holm`` over all its parcels."""
    table = pd.concat([own for own in tables if len(own)] or list(tables), ignore_index=True)
    return table.assign(p_holm=holm(table["p"].to_numpy(float)))
