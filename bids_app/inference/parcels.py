"""The mean effect in each parcel of an atlas."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from bids_app.geometry.atlas import Atlas
from bids_app.geometry.structure import Structure
from bids_app.geometry.weights import restrict
from bids_app.inference.excursions import Effect
from bids_app.inference.regions import size_columns


def parcel_table(
    structure: Structure, atlas: Atlas, effect: Effect, active: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A row for each parcel with a fitted location. ``active`` has the output's maps, by name.

    Means and shares weigh the locations by their extent. The interval is that of the parcel's
    mean over the joint draws, so it allows for the correlation within the parcel.
    """
    output = structure.output
    fitted = np.isfinite(next(iter(active.values())))
    members = np.flatnonzero(fitted & np.isin(atlas.keys, list(atlas.names)))
    _, firsts, parcels = np.unique(atlas.keys[members], return_index=True, return_inverse=True)
    extents = np.bincount(parcels, output.extents[members])
    shares = output.extents[members] / np.maximum(extents[parcels], 1e-30)
    weights = sparse.csr_array((shares, (parcels, members)), shape=(len(firsts), output.size))
    on_fit = weights
    if structure.output_weights is not None:
        on_fit = weights @ restrict(structure.output_weights, effect.mask, fitted)
    low, high = np.quantile(effect.draws_of(on_fit), [0.025, 0.975], axis=1)
    sides = pd.Series(output.hemispheres(members), dtype=object).groupby(parcels)
    columns = {
        "label": atlas.labels(members[firsts]),
        "hemisphere": sides.first().where(sides.nunique(dropna=False) == 1).to_numpy(),
        **size_columns(output, np.bincount(parcels), extents),
        "effect": on_fit @ np.nan_to_num(effect.mean),
        "effect_low": low,
        "effect_high": high,
    }
    for name, values in active.items():
        columns[f"active_{name.replace(' ', '_')}"] = weights @ np.nan_to_num(values)
    return pd.DataFrame(columns)
