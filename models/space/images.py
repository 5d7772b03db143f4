"""Label images: TIFF and PNG files as arrays, in the file's own order of axes."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, in_file
from thetasweep.models.parsing.text_file import read_bytes, require_file

_PNG = b"\x89PNG\r\n\x1a\n"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_JPEG = b"\xff\xd8\xff"
_UNEVEN = 1.02  # a pixel's longest side over its shortest, above which the image is refused


def read_image(path: Path) -> np.ndarray:
    """One number for each pixel, indexed [row, column] or [page, row, column]."""
    with in_file(str(path)):
        require_file(path)
        start = read_bytes(path, len(_PNG))
        if start.startswith(_JPEG):
            raise StudyError("this is a JPEG, which blurs labels; save them as TIFF or PNG")
        if not start.startswith((_PNG, *_TIFF)):
            raise StudyError("this is not a TIFF or a PNG image")
        try:
            return _read_png(path) if start == _PNG else _read_tiff(path)
        except StudyError:
            raise
        except Exception as error:  # the decoders raise many kinds
            raise StudyError(f"cannot read the image, which may be damaged ({error})") from None


def _require_size(shape: tuple[int, ...]) -> None:
    limits.require(math.prod(shape), limits.SITES, "pixels")


def _read_png(path: Path) -> np.ndarray:
    import imagecodecs
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as image:
        _require_size(image.size)
        if image.n_frames > 1:
            raise StudyError("this PNG is an animation; save a stack as TIFF")
        image.verify()  # decoding skips the pixels' checksums
    with PngImageFile(path) as image:
        # Pillow keeps a palette's numbers, but cuts colour to 8 bits.
        is_colour = len(image.getbands()) > 1
        pixels = imagecodecs.png_decode(path.read_bytes()) if is_colour else np.asarray(image)
    return _grey(pixels) if pixels.ndim == 3 else pixels


def _grey(pixels: np.ndarray) -> np.ndarray:
    """The last axis is grey and alpha, RGB or RGBA. What is wholly transparent reads as 0."""
    if pixels.shape[-1] in (2, 4):
        pixels, alpha = pixels[..., :-1], pixels[..., -1:]
        if (pixels[(alpha != 0)[..., 0]] == 0).all() and alpha.min() != alpha.max():
            raise StudyError("the image is black on a transparent ground; save it as grey labels")
        pixels = np.where(alpha == 0, 0, pixels)
    if (pixels != pixels[..., :1]).any():
        raise StudyError(
            "the image is in colour; save the labels as grey levels or with a palette, so that "
            "each pixel has one number"
        )
    return pixels[..., 0]


def _read_tiff(path: Path) -> np.ndarray:
    import tifffile

    # An OME file may name other files, which are no part of the study.
    with _logged_errors_raised(), tifffile.TiffFile(path, _multifile=False) as file:
        stacks = file.series
        if len(stacks) > 1 and len({(s.shape, s.dtype) for s in stacks}) > 1:
            raise StudyError("the file holds images of different sizes or types; save one alone")
        first = stacks[0]
        lengths = list(zip("I" + first.axes, (len(stacks), *first.shape), strict=True))
        # Some writers take any axis of length 3 or 4 for colour.
        samples = math.prod(n for axis, n in lengths if axis == "S")
        is_colour = 1 < samples <= 4 and first.axes[-1] == "S"
        shape = [n for axis, n in lengths if n > 1 and not (axis == "S" and is_colour)]
        _require_size(tuple(shape))
        if len(shape) > 3:
            axes = ", ".join(f"{axis} = {n}" for axis, n in lengths if n > 1)
            raise StudyError(f"the image has the axes {axes}; save one channel at one time")
        if first.keyframe.compression in (6, 7):
            raise StudyError("the image has JPEG compression, which blurs labels; use LZW or none")
        decoded = [stack.asarray(maxworkers=1) for stack in stacks]
        sides = _pixel_sides(file)[-len(shape) :]
    if sides and max(sides) > _UNEVEN * min(sides):
        raise StudyError(
            f"its pixels measure {' × '.join(f'{side:.3g}' for side in sides)}, but a lattice has "
            "one spacing; resample the image so that they are cubes. If they are, save it as .npy"
        )
    pixels = decoded[0] if len(decoded) == 1 else np.stack(decoded)
    return _grey(pixels) if is_colour else pixels


def _pixel_sides(file: Any) -> list[float]:
    """The sides of a pixel along each axis, as far as an ImageJ or OME file states them."""
    if file.is_ome:
        pixels = re.search(r"<(?:\w+:)?Pixels\b[^>]*", file.ome_metadata)
        stated = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', pixels[0] if pixels else ""))
        units = {stated.get(axis + "Unit", "µm") for axis in "ZYX" if axis in stated}
        return [float(stated[axis]) for axis in "ZYX" if axis in stated and len(units) == 1]
    if file.is_imagej:
        depth = [file.imagej_metadata["spacing"]] if "spacing" in file.imagej_metadata else []
        return [*map(abs, depth), *(1 / n for n in file.pages.first.resolution[::-1] if n)]
    return []


@contextmanager
def _logged_errors_raised() -> Iterator[None]:
    """tifffile only logs that pages are missing, and goes on without them or with zeros."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if record.levelno >= logging.ERROR or "missing" in message:
            errors.append(message)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if errors:
        raise ValueError(errors[0])
