"""Which pixels of a picture are inside a region. Where that is in doubt, the picture is refused."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from thetasweep.models.errors import StudyError, shown, under
from thetasweep.models.parsing.convert import to_text
from thetasweep.models.space.images import Picture

_SHOWN = 12  # labels or colours in a message
_ALIKE = 32  # the distance within which two colours of 8 bits are shades of one
_WHITE, _CLEAR = 0xFFFFFF, -1


def to_colour(value: Any) -> int:
    from PIL import ImageColor

    try:
        return int.from_bytes(bytes(ImageColor.getrgb(to_text(value).strip())[:3]))
    except ValueError:
        raise StudyError(f'expected a colour such as "#ff0000", not {shown(value)}') from None


def chosen_pixels(
    picture: Picture,
    labels: Sequence[int] | None,
    threshold: float | None,
    colours: Sequence[int] | None,
) -> np.ndarray:
    """A number for each pixel: one of the `labels` inside, or with no labels, any but 0."""
    channels, alpha, indices = picture
    visible = np.ones(channels.shape[:-1], bool) if alpha is None else alpha != 0
    is_grey = bool((channels == channels[..., :1])[visible].all())
    values, opacity = channels.max(axis=-1) * visible, None
    if alpha is not None and alpha.min() < alpha.max():
        opacity = alpha / alpha.max()
        # The picture as it would look on black, unless it is black ink on a clear ground.
        values = np.ceil(values * opacity).astype(values.dtype) if values.any() else alpha
    if colours is not None:
        with under("colour"):
            values = _painted(picture, opacity, colours, threshold)
    elif threshold is not None:
        values = values > _level(values, threshold)
    else:
        if labels and not is_grey and indices is None:
            raise StudyError(f"the image is in colour, so give `colour`; {_palette(picture)}")
        is_inverted = indices is not None and values[indices == 0].any()
        if not labels and (is_inverted or not is_grey) and _has_white_ground(picture):
            raise StudyError(f"the image has a white ground, so give `colour`; {_palette(picture)}")
        values = _labelled(values, None if indices is None else indices * visible, labels, is_grey)
    inside = np.isin(values, labels) if labels else values != 0
    if inside.all() or not inside.any():
        held = f"its values are {_listed(channels)}" if is_grey else _palette(picture)
        raise StudyError(
            f"the region is {'the whole image' if inside.any() else 'empty'}; choose pixels by "
            f"`label`, `threshold` or `colour`: {held}"
        )
    return values


def _labelled(
    values: np.ndarray, indices: np.ndarray | None, labels: Sequence[int] | None, is_grey: bool
) -> np.ndarray:
    """The pixels' labels: their brightness, or their indices into a palette that codes labels."""
    numbers = values
    if indices is not None and not (labels and is_grey and np.isin(labels, values).all()):
        agree = np.array_equal(indices != 0, values != 0) or not values.any()
        numbers = indices if agree or (labels and not is_grey) else values
    if labels and len(lacking := np.setdiff1d(labels, numbers)):
        with under("label"):
            raise StudyError(f"the image has no label {lacking[0]}; it has {_listed(numbers)}")
    # To ask for any whole number but an end of the scale is to say that the values are labels.
    in_doubt = not labels or not {0, 255, 65535}.isdisjoint(labels) or (values % 1).any()
    if in_doubt and _is_soft(values):
        low, high = float(values.min()), float(values.max())
        raise StudyError(
            f"the image has soft edges, noise or probabilities, from {low:.6g} to {high:.6g}; give "
            f"the value above which a pixel is inside, as in threshold = {(low + high) / 2:.4g}. "
            "If every value but 0 is a label, write threshold = 0"
        )
    return numbers


def _listed(values: np.ndarray) -> str:
    present = np.unique(values)
    text = ", ".join(f"{value:.7g}" for value in present[:_SHOWN].tolist())
    more = f", ... up to {present[-1].item():.7g} ({len(present):,} in all)"
    return text + more * (len(present) > _SHOWN)


def _level(values: np.ndarray, threshold: float) -> float:
    """A probability stands for that share of the scale, in a soft image of whole numbers."""
    if not (0 < threshold < 1 and values.dtype.kind in "iu" and _is_soft(values)):
        return threshold
    full = np.iinfo(values.dtype).max
    if values.max() <= full / 2:
        raise StudyError(f"give `threshold` in the image's own values, up to {values.max()}")
    return threshold * full


def _is_soft(values: np.ndarray) -> bool:
    """Whether values are measured, and not labels. A label fills patches with sharp edges."""
    values = values.squeeze()
    present = np.unique(values)
    if len(present) < 3 or (present % 1 != 0).any():
        return len(present) > 2
    if values.ndim < 2 or present[-1] < 32:
        return False
    patches = _in_patches(values)
    thin = len(np.setdiff1d(present[present != 0], patches))
    is_mask = present[-1] in (255, 65535) and present[-1] in patches
    if thin >= max(2 if is_mask else 4, len(present) // 2):
        return True
    steps = np.abs(np.diff(values.astype(np.float32)))
    return len(present) >= 32 and bool(np.mean(steps[steps > 0] <= 2) > 0.75)


def _in_patches(values: np.ndarray) -> np.ndarray:
    """The values that fill a square of two pixels by two somewhere, in the last two axes."""
    values = np.atleast_2d(values.squeeze())
    corner = values[..., :-1, :-1]
    others = values[..., 1:, :-1], values[..., :-1, 1:], values[..., 1:, 1:]
    return np.unique(corner[np.logical_and.reduce([corner == other for other in others])])


def _packed(picture: Picture) -> np.ndarray:
    """Each pixel's colour as 0xRRGGBB, or _CLEAR."""
    channels = picture.channels
    if channels.dtype == np.uint16 or channels.max() <= 1:
        channels = channels >> 8 if channels.max() > 1 else np.round(channels * 255.0)
    red, green, blue = (channels[..., n % channels.shape[-1]].astype(np.int32) for n in range(3))
    packed = red << 16 | green << 8 | blue
    return packed if picture.alpha is None else np.where(picture.alpha == 0, _CLEAR, packed)


def _palette(picture: Picture) -> str:
    present, counts = np.unique(_packed(picture), return_counts=True)
    names = [f"#{colour:06x}" for colour in present[np.argsort(-counts)] if colour != _CLEAR]
    return f"its commonest colours are {', '.join(names[:_SHOWN])}"


def _has_white_ground(picture: Picture) -> bool:
    packed = np.atleast_2d(_packed(picture).squeeze())
    rim = np.concatenate([packed.take([0, -1], axis).ravel() for axis in (-2, -1)])
    return bool(np.mean(rim == _WHITE) > 0.75)


def _painted(
    picture: Picture, opacity: np.ndarray | None, colours: Sequence[int], threshold: float | None
) -> np.ndarray:
    """The pixels of some colours. In a blend with another, their share must exceed `threshold`."""
    from scipy.spatial import KDTree

    packed = _packed(picture)
    # Clearness goes above the colour's three bytes.
    clearness = 0 if opacity is None else np.round(255 * (1 - opacity)).astype(np.int64)
    shades = np.maximum(packed, 0) | clearness << 24
    present, which = np.unique(shades, return_inverse=True)
    solid = _in_patches(shades)
    if threshold is None:
        if len(lacking := np.setdiff1d(colours, packed)):
            raise StudyError(f"the image has no #{lacking[0]:06x}; {_palette(picture)}")
        if len(solid) and len(present) - len(solid) >= max(4, len(solid)):
            raise StudyError(
                "the image has soft edges or noise; give the share of the colour above which a "
                "pixel is inside, as in threshold = 0.5"
            )
        return np.isin(packed, colours)
    if not 0 < threshold < 1:
        raise StudyError("its `threshold` is a share of the colour, above 0 and below 1")

    def points(shades: Any) -> np.ndarray:
        """Red, green, blue and opacity, in which a blend lies between its two colours."""
        clear, *parts = (np.asarray(shades) >> shift & 255 for shift in (24, 16, 8, 0))
        return np.column_stack([*parts, np.full(len(clear), 255)]) * (1 - clear[:, None] / 255)

    own = KDTree(points(colours))
    others = points(solid)[own.query(points(solid))[0] > _ALIKE]
    near, far = (tree.query(points(present))[0] for tree in (own, KDTree(others)))
    return (far * (1 - threshold) > near * threshold)[which].reshape(packed.shape)
