"""A region as a continuous body: whether any point, on a site or between sites, is inside it.

Points are in units of sites, with one row for each axis.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from thetasweep.models.expression.evaluate import decimal_ratio, evaluate
from thetasweep.models.expression.nodes import Call, Expression, SiteArray, names, walk

Solid = Callable[[np.ndarray], np.ndarray]

BLUR = 1.3  # sites: the sd of the Gaussian that takes the steps out of an image
WIDER = 1.5  # times that: the sd of a second one, which undoes the shrinking
# The blurred image runs from -1 to 1. A thin part fades, so its pixels are blended back in. That
# starts where no neighbour of a site is beyond the first of these, and is complete at the second.
BLEND_START, BLEND_END = 0.4, 0.2
_MARGIN = 3  # sites beyond the lattice that a cubic spline reads


@dataclass(frozen=True)
class Box:
    """The lattice, and the values of what a condition may read besides the sites' places."""

    shape: tuple[int, ...]
    spacing: float
    periodic: tuple[bool, ...]
    constants: Mapping[str, np.ndarray | float]

    @property
    def face_area(self) -> float:
        return math.prod([self.spacing] * (len(self.shape) - 1))

    def value(self, condition: Expression, points: np.ndarray | None = None) -> np.ndarray:
        """A condition's value at these points, or by default in every site."""
        places = np.indices(self.shape, float, sparse=True) if points is None else points
        numerator, denominator = decimal_ratio(self.spacing)
        values: dict[str, np.ndarray | float] = {"h": self.spacing}
        for axis, place in zip("xyz", places, strict=False):
            values |= {"i" + axis: place, axis: place * numerator / denominator}
        value = evaluate(condition, {**values, **self.constants})
        return np.broadcast_to(value, self.shape if points is None else points.shape[1:])

    def joins(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """By axis and site: whether the edge up that axis has an end in each set of sites."""
        joined = np.zeros((len(self.shape), *self.shape), bool)
        for axis, wraps in enumerate(self.periodic):
            joined[axis] = first & np.roll(second, -1, axis) | second & np.roll(first, -1, axis)
            joined[axis].swapaxes(0, axis)[-1] &= wraps
        return joined

    def folded(self, points: np.ndarray) -> np.ndarray:
        """The points, wrapped round periodic boundaries and clipped to closed ones."""
        rows = []
        for place, n, wraps in zip(points, self.shape, self.periodic, strict=False):
            low, high = (-0.5, n - 0.5) if n > 1 else (0, 0)
            rows.append((place + 0.5) % n - 0.5 if wraps else np.clip(place, low, high))
        return np.stack(rows)


def solid_of(condition: Expression, box: Box) -> Solid:
    """The body where a condition holds. Parts that are known only at sites are smoothed."""
    solid = _solid(condition, box)
    return lambda points: solid(box.folded(points))


def _solid(condition: Expression, box: Box) -> Solid:
    def reads(node: Expression, *wanted: str) -> bool:
        return not (names(node) - box.constants.keys()).isdisjoint(wanted)

    has_array = any(isinstance(node, SiteArray) for node in walk(condition))
    if not has_array and not reads(condition, "ix", "iy", "iz"):
        return lambda points: np.abs(box.value(condition, points)) > 0  # NaN is outside
    match condition:
        case Call("not", (argument,)):
            inner = _solid(argument, box)
            return lambda points: ~inner(points)
        case Call("and" | "or" as function, arguments) if reads(condition, "x", "y", "z"):
            # Images are joined before they are blurred, or a groove would run along their seam.
            stepped = tuple(a for a in arguments if not reads(a, "x", "y", "z"))
            parts = [_solid(a, box) for a in arguments if reads(a, "x", "y", "z")]
            parts += [_solid(Call(function, stepped), box)] if stepped else []
            join = np.all if function == "and" else np.any
            return lambda points: join([part(points) for part in parts], axis=0)
    return _smoothed(box.value(condition) != 0, box.periodic)


def _smoothed(pixels: np.ndarray, periodic: tuple[bool, ...]) -> Solid:
    """The smooth body that these pixels are a picture of."""
    from scipy import ndimage

    modes = ["grid-wrap" if wraps else "reflect" for wraps in periodic]
    field = _field(pixels, modes)
    for axis, wraps in enumerate(periodic):
        field = ndimage.spline_filter1d(field, 3, axis, np.float32, modes[axis])
        margins = [(_MARGIN * (a == axis),) * 2 for a in range(field.ndim)]
        field = np.pad(field, margins, "wrap" if wraps else "symmetric")
    return lambda points: ndimage.map_coordinates(field, points + _MARGIN, prefilter=False) > 0


def _field(pixels: np.ndarray, modes: list[str]) -> np.ndarray:
    """A value in each site, which passes smoothly through 0 at the body's surface."""
    from scipy import ndimage

    def blurred(values: np.ndarray, width: float = BLUR) -> np.ndarray:
        return ndimage.gaussian_filter(values, width, output=np.float32, mode=modes)

    sharp = np.where(pixels, np.float32(1), np.float32(-1))
    # At a curved surface a blur lowers the field in proportion to its width. These two cancel.
    field = (WIDER * blurred(sharp) - blurred(sharp, WIDER * BLUR)) / (WIDER - 1)

    # A thin part or gap would be lost.
    support = ndimage.maximum_filter(field, 3, mode=modes)
    np.negative(ndimage.minimum_filter(field, 3, mode=modes), out=support, where=~pixels)
    support = ndimage.minimum_filter(support, 3, mode=modes)
    field += np.clip((BLEND_START - support) / (BLEND_START - BLEND_END), 0, 1) * (sharp - field)

    # Bend the surface gently, to take in the pixels that it has just missed.
    missed = sharp * field < 0
    of_one = (BLUR * math.sqrt(2 * math.pi)) ** -sum(n > 1 for n in pixels.shape)
    return field - blurred(field * missed) / np.maximum(blurred(missed.view(np.uint8)), of_one)
