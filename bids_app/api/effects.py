"""The result of a contrast, as Python users see it."""

import logging
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bids_app.errors import UsageError
from bids_app.geometry.structure import Structure
from bids_app.inference import excursions
from bids_app.inference.estimate import Estimate
from bids_app.inference.intervals import Means
from bids_app.settings import DEFAULT_FWER, SIGNS, ActivationSettings, check_choice
from bids_app.threads import all_granted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)


class Effect:
    """The posterior of one contrast, from ``Fit.contrast`` or ``GroupFit.contrast``.

    Maps have a value for each of the V vertices, and are NaN where it was not fitted. Effects and
    thresholds are in percent signal change, or in the data's units if they were not scaled. A
    ``direction`` is ``"positive"`` (above the threshold), ``"negative"`` (below minus it) or
    ``"both"``, which gives a map for each, 2 x V.

    A ``mask`` is V true or false values, chosen without looking at this contrast. Activation is
    then looked for only there, and the family-wise error is held over those vertices alone.
    """

    def __init__(
        self,
        estimate: Estimate,
        structure: Structure,
        scaled: bool,
        structures: int,
        region_mean: Callable[[np.ndarray], Means] | None = None,
    ) -> None:
        assert isinstance(estimate.effect, excursions.ContrastPosterior)
        self._estimate, self._posterior = estimate, estimate.effect
        self._structure, self._scaled, self._structures = structure, scaled, structures
        self._region_mean = region_mean

    @property
    def mean(self) -> np.ndarray:
        """The posterior mean, V."""
        return self._posterior.mean

    @property
    @all_granted()
    def sd(self) -> np.ndarray:
        """The posterior standard deviation, V."""
        return self._posterior.sd

    @all_granted()
    def ppm(self, threshold: float = 0.0, direction: str = "positive") -> np.ndarray:
        """The probability that the effect passes the ``threshold``, for each vertex alone."""
        return self._posterior.ppm(threshold, direction)

    @all_granted()
    def excursion(
        self, threshold: float = 0.0, direction: str = "positive", mask: ArrayLike | None = None
    ) -> np.ndarray:
        """The probability that a vertex and all likelier ones pass the ``threshold`` together.

        The excursion set at level alpha is where this reaches 1 - alpha. It is 0 outside a mask.
        """
        return self._posterior.excursion(threshold, direction, self._checked(mask))

    @all_granted()
    def fwer(self, direction: str = "positive", mask: ArrayLike | None = None) -> np.ndarray:
        """The family-wise corrected p value of the region that each vertex lies in; 1 outside any.

        It tests for no effect at all. The family is the ``mask``. Without one it is this mesh or,
        for a fit that the command stored, all the structures of its analysis.
        """
        check_choice("direction", direction, SIGNS)
        if self._estimate.make_test is None:
            raise UsageError(f"The {self._estimate.method} model has no test of its regions.")
        p = self._estimate.fwer(SIGNS[direction], self._family(mask), self._checked(mask))
        return _one_or_both(p)

    @all_granted()
    def active(
        self,
        threshold: float = 0.0,
        alpha: float = 0.01,
        direction: str = "positive",
        fwer: float = DEFAULT_FWER,
        mask: ArrayLike | None = None,
    ) -> np.ndarray:
        """1 where the effect is active, else 0, as in a ``stat-active`` file.

        Parameters
        ----------
        threshold : float
            The effect to exceed, 0 or more.
        alpha : float
            The posterior probability that some active vertex does not exceed it.
        direction : str
            ``"positive"``, ``"negative"`` or ``"both"``.
        fwer : float
            The chance that anything is active if there is no effect. 1 gives the plain excursion
            set.
        mask : array, optional
            V values, true where to look. Elsewhere nothing is active.

        Returns
        -------
        array
            V values, or 2 x V for both directions. NaN where a vertex was not fitted.

        Examples
        --------
        >>> is_active = fit.contrast("face - house").active(threshold=0.5) == 1
        """
        activation = ActivationSettings((threshold,), alpha, direction, fwer)
        maps, _ = self._estimate.maps(activation, self._family(mask), self._checked(mask))
        return _one_or_both(maps["active"])

    @all_granted()
    def regions(
        self,
        threshold: float = 0.0,
        alpha: float = 0.01,
        direction: str = "positive",
        fwer: float = DEFAULT_FWER,
        mask: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The connected parts of ``active``, which has the same arguments.

        Returns
        -------
        DataFrame
            A row for each, the largest first, with the columns of ``regions.tsv``. Areas are in
            square mm, and coordinates in those of the mesh.
        """
        activation = ActivationSettings((threshold,), alpha, direction, fwer)
        outputs = self._estimate.outputs(
            self._structure, activation, self._family(mask), mask=self._checked(mask)
        )
        table = outputs.tables["regions"]
        table.insert(0, "contrast", self._estimate.contrast.name)
        return table

    @all_granted()
    def roi(self, mask: ArrayLike) -> pd.Series:
        """The mean effect in a region of interest, with the spatial prior left aside.

        Parameters
        ----------
        mask : array
            V true or false values, chosen without looking at this contrast.

        Returns
        -------
        Series
            ``effect``, the mean of the unsmoothed estimates weighted by area; the ends of its 95%
            confidence interval, ``effect_low`` and ``effect_high``; ``t``, ``dof``, and the
            two-sided ``p``. A group's is the regression of its participants' means.

        Examples
        --------
        >>> fit.contrast("face - house").roi(labels == 18)["p"]
        """
        assert self._region_mean is not None
        fitted = np.isfinite(self.mean)
        inside = checked_mask(mask, fitted)
        if 2 * np.sum(inside & fitted) < inside.sum():
            log.warning("The region is mostly without data. Only its fitted part is measured.")
        return self._region_mean(inside).table().iloc[0].rename(self._estimate.contrast.name)

    def plot(
        self,
        threshold: float = 0.0,
        alpha: float = 0.01,
        direction: str = "positive",
        fwer: float = DEFAULT_FWER,
        views: Sequence[str] | None = None,
        vmax: float | None = None,
    ) -> "Figure":
        """A matplotlib figure of the mean at print size, with ``active`` outlined.

        Parameters
        ----------
        threshold, alpha, direction, fwer
            As for ``active``.
        views : list of str, optional
            Of a hemisphere, any of lateral, medial, ventral, dorsal, anterior and posterior; by
            default the first three. Of voxels: axial (the default), coronal and sagittal.
        vmax : float, optional
            The effect at which the colours end. By default 0.2% of the locations or fewer lie
            beyond it.
        """
        from bids_app.reports.plot import plot_effect

        active = (np.atleast_2d(self.active(threshold, alpha, direction, fwer)) == 1).any(axis=0)
        title = ": ".join(filter(None, (self._estimate.contrast.name, self._estimate.term)))
        units = "% signal change" if self._scaled else "data units"
        return plot_effect(
            self._structure.shape,
            self.mean,
            active=active,
            title=title,
            units=units,
            views=views,
            vmax=vmax,
            hemisphere=self._structure.name,
        )

    def _family(self, mask: ArrayLike | None) -> int:
        """The number of structures that the family-wise error is held over."""
        return self._structures if mask is None else 1

    def _checked(self, mask: ArrayLike | None) -> np.ndarray | None:
        return None if mask is None else checked_mask(mask, self._posterior.mask)


def checked_mask(mask: ArrayLike, fitted: np.ndarray) -> np.ndarray:
    """A user's V values as true or false. NaN is false, so that an ``active`` map serves."""
    values = np.asarray(mask)
    is_numbers = values.shape == fitted.shape and values.dtype.kind in "biuf"
    if not is_numbers or not ((values == 0) | (values == 1) | np.isnan(values)).all():
        raise UsageError(
            f"mask must be {len(fitted)} true or false values, one for each vertex; got shape "
            f"{values.shape} of {values.dtype}. For a list of vertices, give "
            f"np.isin(np.arange({len(fitted)}), vertices), and for a map of labels, labels == key."
        )
    if not (values == 1)[fitted].any():
        raise UsageError("mask holds no vertex that was fitted. Check that it is of this mesh.")
    return values == 1


def _one_or_both(maps: np.ndarray) -> np.ndarray:
    return maps[0] if len(maps) == 1 else maps
