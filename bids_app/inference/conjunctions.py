"""Where several contrasts all exceed a threshold: the conjunction null of Nichols et al. (2005).

One contrast with no effect is enough for a conjunction to be false. So it is as probable as the
least of its contrasts, and as significant as the least significant.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast
from bids_app.inference.excursions import ContrastPosterior
from bids_app.inference.nulls import RegionTest
from bids_app.settings import ActivationSettings


def parts_of(conjunction: Contrast) -> list[Contrast]:
    """A t contrast for each row of a conjunction."""
    return [
        Contrast(f"{conjunction.name}, contrast {number}", conjunction.expression, (row,))
        for number, row in enumerate(conjunction.rows, 1)
    ]


@dataclass(frozen=True, eq=False)
class ConjunctionPosterior:
    """The posteriors of the contrasts, with equally many draws.

    ``are_joint`` says that their draws of one number come from one draw of the fields. Otherwise
    they are paired as if independent, which for small alpha is as strict as Bonferroni's rule.
    """

    parts: Sequence[ContrastPosterior]
    are_joint: bool = True

    @property
    def mask(self) -> np.ndarray:
        """The V locations, true where every contrast was fitted."""
        return np.all([part.mask for part in self.parts], axis=0)

    def least(self, sign: int) -> ContrastPosterior:
        """The posterior of the least, over the contrasts, of ``sign`` times the effect."""
        least = np.full((len(self.mask), self.parts[0].draws), np.inf, np.float32)
        for number, part in enumerate(self.parts):
            draws = np.roll(part.deviations, 0 if self.are_joint else number, axis=1)
            draws += np.nan_to_num(part.mean).astype(np.float32)[:, None]
            draws *= sign
            np.minimum(least, draws, out=least)
        mean = least.mean(axis=1)
        least -= mean[:, None]
        return ContrastPosterior(mean, least, self.mask)

    def maps(
        self, settings: ActivationSettings, within: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """``ppm``, ``excursion`` and ``active``, as those of one contrast. There is no effect."""
        one_side = replace(
            settings, direction="positive", alpha=settings.alpha / len(settings.signs)
        )
        sides = [self.least(sign).maps(one_side, within) for sign in settings.signs]
        return {
            statistic: np.vstack([side[statistic] for side in sides])
            for statistic in ("ppm", "excursion", "active")
        }


@dataclass(frozen=True, eq=False)
class ConjunctionTest:
    """The contrasts' tests of regions, all of which must pass."""

    parts: Sequence[RegionTest]

    @property
    def structure(self) -> Structure:
        return self.parts[0].structure

    @property
    def z(self) -> np.ndarray:
        """At each of the V locations the z nearest to zero; 0 where their signs differ."""
        each = np.array([part.z for part in self.parts])
        return np.maximum(each.min(axis=0), 0) + np.minimum(each.max(axis=0), 0)

    def within(self, mask: np.ndarray) -> "ConjunctionTest":
        return ConjunctionTest([part.within(mask) for part in self.parts])

    def p(self, sign: int, tests: int) -> np.ndarray:
        """The largest of the contrasts' family-wise p values at each location."""
        return np.max([part.p(sign, tests) for part in self.parts], axis=0)

    def least_p(self, tests: int) -> float:
        return max(part.least_p(tests) for part in self.parts)
