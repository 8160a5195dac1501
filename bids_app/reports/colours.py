"""Colour scales. Colours are RGB from 0 to 255."""

import colorsys
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, fdtri

from bids_app.errors import UsageError

GYRUS, SULCUS = 222.0, 164.0
CORTEX = (GYRUS + SULCUS) / 2
NOT_FITTED = (92, 96, 104)
SEARCHED = (0, 150, 70)  # the outline of a mask

# From a small effect to a large one.
_WARM = ((200, 30, 30), (225, 45, 20), (250, 130, 10), (255, 200, 20), (255, 250, 130))
_COOL = ((40, 70, 200), (30, 85, 225), (20, 150, 245), (60, 210, 250), (170, 250, 255))
_SEQUENTIAL = ((45, 20, 95), (55, 90, 160), (30, 155, 150), (110, 205, 90), (250, 235, 60))
_LEVELS = 255
# With fewer degrees of freedom in its denominator, the F of noise spans powers of ten.
FEW_DOF = 10


@dataclass(frozen=True, eq=False)
class Scale:
    """A colour and an opacity for each of equally spaced values from ``low`` to ``high``."""

    low: float
    high: float
    colours: np.ndarray  # levels x 3
    opacity: np.ndarray
    logarithmic: bool = False
    least: float = 0.0  # values nearer to zero than this are left clear

    @property
    def middle(self) -> float:
        if self.logarithmic:
            return float(f"{math.sqrt(self.low * self.high):.2g}")
        return (self.low + self.high) / 2

    def paint(self, values: np.ndarray, ground: np.ndarray) -> np.ndarray:
        """The N x 3 colours of ``values`` over the grey levels ``ground``."""
        missing = np.isnan(values)
        level = np.where(missing, _LEVELS, self._place(values) * (_LEVELS - 1) + 0.5).astype(int)
        level[np.abs(values) < self.least] = _LEVELS + 1
        tints = [self.colours * self.opacity[:, None], NOT_FITTED, (0, 0, 0)]
        tint = np.vstack(tints).astype(np.float32)
        clear = np.append(1 - self.opacity, [0, 1]).astype(np.float32)
        return tint.take(level, axis=0) + (clear[level] * ground)[:, None]

    def limited(self, vmax: float | None, threshold: float | None = None) -> "Scale":
        """The same colours up to ``vmax``; clear below a ``threshold``, and solid from there."""
        high = vmax or self.high
        if threshold and not vmax and threshold >= high:
            high = round_up(1.5 * threshold)
        if high <= max(self.low, threshold or 0):
            raise UsageError(
                f"vmax must be above {max(self.low, threshold or 0):g}, where the colours begin; "
                f"got {high:g}."
            )
        scale = replace(self, low=-high if self.low < 0 else self.low, high=high)
        return replace(scale, opacity=np.ones(_LEVELS), least=threshold) if threshold else scale

    def values(self, steps: int = _LEVELS) -> np.ndarray:
        """Those that lie equally far apart along the colour bar."""
        return (np.geomspace if self.logarithmic else np.linspace)(self.low, self.high, steps)

    def bar(self, steps: int = _LEVELS) -> np.ndarray:
        """The colours from ``low`` to ``high``, as they look on the cortex."""
        return self.paint(self.values(steps), np.full(steps, CORTEX))

    def _place(self, values: np.ndarray) -> np.ndarray:
        values = values.clip(self.low, self.high)
        if self.logarithmic:
            return np.log(values / self.low) / math.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)


def _ramp(stops: Sequence[Sequence[int]], places: np.ndarray) -> np.ndarray:
    at = np.linspace(0, 1, len(stops))
    return np.column_stack([np.interp(places, at, channel) for channel in np.transpose(stops)])


def _finite(maps: Sequence[np.ndarray]) -> np.ndarray:
    values = np.concatenate([np.ravel(one) for one in maps])
    values = values[np.isfinite(values)]
    return values if len(values) else np.zeros(1)


def round_up(value: float) -> float:
    """The next round number, for the end of an axis; 1 if ``value`` is not above 0."""
    if not value > 0:
        return 1.0
    power = 10.0 ** math.floor(math.log10(value))
    steps = (1, 1.2, 1.6, 2, 2.4, 3, 4, 5, 6, 8, 10)
    return power * next(step for step in steps if step * power >= value * (1 - 1e-6))


def effect_scale(maps: Sequence[np.ndarray]) -> Scale:
    """Warm above zero and cool below, and clear near zero so that the sulci show."""
    sizes = np.abs(_finite(maps))
    # A few extreme vertices must not wash out the rest.
    limit = round_up(float(np.percentile(sizes, 99.8) or sizes.max()))
    places = np.linspace(-1, 1, _LEVELS)
    colours = np.where(places[:, None] > 0, _ramp(_WARM, places), _ramp(_COOL, -places))
    return Scale(-limit, limit, colours, np.interp(np.abs(places), [0.06, 0.5], [0, 1]))


def share_scale(whole: float = 100) -> Scale:
    """From 0, which is clear, to the ``whole``."""
    places = np.linspace(0, 1, _LEVELS)
    return Scale(0, whole, _ramp(_WARM, places), np.interp(places, [0, 0.2], [0, 1]))


def critical_f(p: float, dof: tuple[float, float]) -> float:
    """The F that noise exceeds with probability ``p``. The second ``dof`` may be infinite."""
    return float(chdtri(dof[0], p) / dof[0] if math.isinf(dof[1]) else fdtri(*dof, 1 - p))


def f_scale(maps: Sequence[np.ndarray], dof: tuple[float, float], vmax: float | None) -> Scale:
    """Clear over what noise gives with these degrees of freedom, and solid from a p of 0.001."""
    clear, solid, high = (critical_f(p, dof) for p in (0.02, 1e-3, 1e-4))
    limit = round_up(max(float(np.percentile(_finite(maps), 99.8)), high))
    places, is_log = np.linspace(0, 1, _LEVELS), dof[1] < FEW_DOF
    scale = Scale(float(is_log), limit, _ramp(_WARM, places), places, is_log).limited(vmax)
    values = np.log(np.maximum(scale.values(), clear))
    ramp = _ramp(_WARM, np.interp(values, [values[0], max(values[-1], values[0] + 1e-6)], [0, 1]))
    return replace(scale, colours=ramp, opacity=np.interp(values, np.log([clear, solid]), [0, 1]))


def count_scale(maps: Sequence[np.ndarray]) -> Scale:
    """Over whole numbers, with a whole number in the middle."""
    counts = _finite(maps)
    high = float(counts.max())
    return _sequential_scale(high - 2 * max(math.ceil((high - counts.min()) / 2), 1), high)


def _sequential_scale(low: float, high: float, *, logarithmic: bool = False) -> Scale:
    colours = _ramp(_SEQUENTIAL, np.linspace(0, 1, _LEVELS))
    return Scale(low, high, colours, np.ones(_LEVELS), logarithmic)


def covering_scale(maps: Sequence[np.ndarray]) -> Scale:
    """A sequential scale over the bulk of the values, from zero unless many lie well below it."""
    low, high = np.percentile(_finite(maps), [2, 98])
    limit = round_up(max(-low, high))
    return _sequential_scale(-limit if low < -limit / 4 else 0.0, limit)


def ratio_scale(maps: Sequence[np.ndarray]) -> Scale:
    """From a tenth of a typical value to ten times it, for variances, which have a long tail."""
    middle = round_up(float(np.median(_finite(maps))))
    return _sequential_scale(middle / 10, middle * 10, logarithmic=True)


def level_colours(count: int, *, negative: bool = False) -> np.ndarray:
    """The colours of ``count`` nested sets, from the lowest threshold to the highest."""
    places = np.linspace(0, 0.9, count) if count > 1 else np.array([0.25])
    return _ramp(_COOL if negative else _WARM, places)


def distinct_colours(count: int) -> np.ndarray:
    """Colours that tell ``count`` things apart, and imply no order."""
    # Steps of the golden ratio keep any number of hues far from each other.
    hues = [colorsys.hls_to_rgb(0.618 * n % 1, 0.55 + 0.11 * (n % 3), 0.6) for n in range(count)]
    return 255 * np.array(hues)


def sulcal_shading(depth: np.ndarray) -> np.ndarray:
    """Grey levels for a depth, in any unit, that is greater in the sulci."""
    depth = np.nan_to_num(depth - np.median(_finite([depth])))
    contrast = np.tanh(2 * depth / (np.std(depth) or 1))
    return (CORTEX + contrast * (SULCUS - GYRUS) / 2).astype(np.float32)


def css(colour: Sequence[float] | np.ndarray) -> str:
    return "#" + "".join(f"{round(float(channel)):02x}" for channel in colour)
