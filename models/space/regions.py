"""What an entry of [regions] may be: a condition, some labels of an image, or a surface."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from thetasweep.models.errors import FILES, StudyError, shown, under
from thetasweep.models.expression.nodes import Expression
from thetasweep.models.names import to_name
from thetasweep.models.parsing.arrays import is_array_file, to_array, to_site_array
from thetasweep.models.parsing.convert import (
    convert_fields,
    each,
    field_names,
    optional,
    set_fields,
    to_expression,
    to_float,
    to_table,
    whole,
)
from thetasweep.models.parsing.fields import Given, NumberLike, Table, default, frozen
from thetasweep.models.space.images import Picture, of_channels, read_image
from thetasweep.models.space.pixels import chosen_pixels, to_colour


@frozen
class ImageRegion:
    """The pixels of an image that have a `label` or a `colour`, or are above a `threshold`.

    By default, they are all that are not 0, black or transparent. With `colour` or `threshold`,
    only the chosen pixels are kept, as an image of 1 and 0.
    """

    image: Given[np.ndarray, str | os.PathLike[str] | Sequence[Any] | Table]
    label: Given[tuple[int, ...] | None, int | Sequence[int]] = default(None)
    threshold: Given[None, NumberLike] = default(None)
    colour: Given[None, str | Sequence[str]] = default(None)  # as "#ff0000"

    def __post_init__(self) -> None:
        convert_fields(self, label=optional(_to_labels))
        with under("threshold"):
            threshold = optional(to_float)(self.threshold)
        with under("colour"):
            colours = optional(each(to_colour))(self.colour)
        if self.label and (colours or threshold is not None):
            raise StudyError("give `label`, or else `colour` or `threshold`")
        source, is_stored = self.image, isinstance(self.image, Mapping)
        with under("image"):
            picture = _to_picture(source, coloured=colours is not None)
        if is_stored and colours is None and threshold is None:  # it has been judged before
            pixels = picture.channels[..., 0]
        else:
            pixels = chosen_pixels(picture, self.label, threshold, colours)
        pixels = np.array(pixels, np.uint8 if pixels.dtype == bool else None, order="C")
        pixels.flags.writeable = False
        set_fields(self, image=pixels, threshold=None, colour=None)
        if isinstance(source, str | os.PathLike):
            inside, shape = self.chosen.sum(), shape_text(pixels.shape)
            FILES.info("%s: %s of %s pixels are chosen", Path(source).name, f"{inside:,}", shape)

    @property
    def chosen(self) -> np.ndarray:
        return self.image != 0 if self.label is None else np.isin(self.image, self.label)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ImageRegion):
            return False
        return self.label == other.label and np.array_equal(self.image, other.image)

    def __hash__(self) -> int:
        return hash((self.image.shape, self.label))

    def __setstate__(self, state: dict[str, Any]) -> None:
        set_fields(self, **state)
        self.image.flags.writeable = False

    def __repr__(self) -> str:
        label = "" if self.label is None else f", label={list(self.label)}"
        return f"ImageRegion(<image {shape_text(self.image.shape)}>{label})"

    def sites(self, shape: tuple[int, ...]) -> np.ndarray:
        """Booleans of a lattice's shape. Axes of length 1 may differ."""
        has, wanted = ([n for n in s if n > 1] for s in (self.image.shape, shape))
        if has != wanted:
            hint = (
                ". An image keeps its own order of axes (pages, rows, columns), so give the "
                f"lattice shape = {list(self.image.shape)}, or transpose the image"
            )
            raise StudyError(
                f"the image is {shape_text(self.image.shape)}, and the lattice is "
                f"{shape_text(shape)}{hint if sorted(has) == sorted(wanted) else ''}"
            )
        return self.chosen.reshape(shape)


@dataclass(frozen=True)
class SurfaceOf:
    """The membrane around another region."""

    surface: str

    def __post_init__(self) -> None:
        convert_fields(self, surface=to_name)


Region = Expression | ImageRegion | SurfaceOf


def to_region(value: Any) -> Region:
    if isinstance(value, ImageRegion | SurfaceOf):
        return value
    if isinstance(value, Mapping) and not value.keys() & {"expression", "base64"}:
        table = to_table(value, (*field_names(ImageRegion), "surface"), {"color": "colour"})
        if table.keys() == {"surface"}:
            return SurfaceOf(**table)
        if "image" in table and "surface" not in table:
            return ImageRegion(**table)
        raise StudyError("give `image`, with any of its keys, or else `surface` alone")
    is_path = isinstance(value, str | os.PathLike)
    if is_path and str(value).lower().endswith((".tif", ".tiff", ".png")):
        raise StudyError(f"for an image, write {{ image = {shown(str(value))} }}")
    return to_expression(value)


def shape_text(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def _to_labels(value: Any) -> tuple[int, ...]:
    if not (labels := sorted(set(each(whole(-(2**53), 2**53))(value)))):
        raise StudyError("give at least one label, or leave `label` out for all but 0")
    return tuple(labels)


def _to_picture(value: Any, coloured: bool) -> Picture:
    """An array has a last axis of red, green and blue only if a colour is asked for."""
    if isinstance(value, str | os.PathLike) and not is_array_file(value):
        picture = read_image(Path(value))
    elif coloured:
        picture = of_channels(to_array(value))
    else:
        array = to_site_array(value)
        picture = Picture(array.astype(np.uint8 if array.dtype == bool else array.dtype)[..., None])
    if picture.channels.ndim < 2 or not picture.channels.size:
        raise StudyError(f"expected a TIFF or PNG file, or an array, not {shown(value)}")
    if not np.isfinite(picture.channels).all():
        raise StudyError("the image holds NaN or infinity; give every pixel a label")
    return picture
