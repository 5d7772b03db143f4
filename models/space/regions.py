"""What an entry of [regions] may be: a condition, some labels of an image, or a surface."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from thetasweep.models.errors import StudyError, shown
from thetasweep.models.expression.nodes import Expression
from thetasweep.models.names import to_name
from thetasweep.models.parsing.arrays import is_array_file, to_site_array
from thetasweep.models.parsing.convert import (
    convert_fields,
    each,
    optional,
    to_expression,
    to_table,
    whole,
)
from thetasweep.models.parsing.fields import Given, Table, default, frozen
from thetasweep.models.space.images import read_image

_LABELS_SHOWN = 12


@frozen
class ImageRegion:
    """The pixels of an image that have one of some labels, or else all that are not 0."""

    image: Given[np.ndarray, str | os.PathLike[str] | Sequence[Any] | Table]
    label: Given[tuple[int, ...] | None, int | Sequence[int]] = default(None)

    def __post_init__(self) -> None:
        convert_fields(self, image=_to_pixels)
        convert_fields(self, label=optional(self._to_labels))
        if self.label is None and not self.image.any():
            raise StudyError("the region is empty: every pixel of the image is 0")

    def _to_labels(self, value: Any) -> tuple[int, ...]:
        labels = sorted(set(each(whole(-(2**53), 2**53))(value)))
        if not labels:
            raise StudyError("give at least one label, or leave `label` out for all but 0")
        present = np.unique(self.image)
        if len(lacking := np.setdiff1d(labels, present)):
            listed = ", ".join(f"{label:.15g}" for label in present[:_LABELS_SHOWN].tolist())
            if len(present) > _LABELS_SHOWN:
                listed += f", ... up to {present[-1].item():.15g} ({len(present):,} in all)"
            raise StudyError(f"the image has no label {lacking[0]}; it has {listed}")
        return tuple(labels)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ImageRegion)
            and self.label == other.label
            and np.array_equal(self.image, other.image)
        )

    def __hash__(self) -> int:
        return hash((self.image.shape, self.label))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ImageRegion, (self.image, self.label)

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
        chosen = self.image != 0 if self.label is None else np.isin(self.image, self.label)
        return chosen.reshape(shape)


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
        table = to_table(value, ("image", "label", "surface"))
        if table.keys() == {"surface"}:
            return SurfaceOf(**table)
        if "image" in table and "surface" not in table:
            return ImageRegion(**table)
        raise StudyError("give `image`, with `label` if wanted, or else `surface` alone")
    is_path = isinstance(value, str | os.PathLike)
    if is_path and str(value).lower().endswith((".tif", ".tiff", ".png")):
        raise StudyError(f"for an image, write {{ image = {shown(str(value))} }}")
    return to_expression(value)


def shape_text(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def _to_pixels(value: Any) -> np.ndarray:
    """A read-only copy."""
    if isinstance(value, str | os.PathLike) and not is_array_file(value):
        value = read_image(Path(value))
    array = to_site_array(value)
    if not array.ndim or not array.size:
        raise StudyError(f"expected a TIFF or PNG file, or an array, not {shown(value)}")
    if not np.isfinite(array).all():
        raise StudyError("the image holds NaN or infinity; give every pixel a label")
    pixels = np.array(array, np.uint8 if array.dtype == bool else None, order="C")
    pixels.flags.writeable = False
    return pixels
