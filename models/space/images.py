"""TIFF and PNG files as arrays, in the file's own order of axes."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, in_file
from thetasweep.models.parsing.text_file import read_bytes, require_file

_PNG = b"\x89PNG\r\n\x1a\n"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_JPEG = b"\xff\xd8\xff"
_UNEVEN = 1.02  # a pixel's longest side over its shortest, above which the image is refused


class Picture(NamedTuple):
    """Arrays that are indexed [row, column] or [page, row, column]."""

    channels: np.ndarray  # along a last axis: grey, or red, green and blue
    alpha: np.ndarray | None = None  # 0 is transparent
    indices: np.ndarray | None = None  # into a palette


def read_image(path: Path) -> Picture:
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


def _read_png(path: Path) -> Picture:
    import imagecodecs
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as image:
        _require_size(image.size)
        if image.n_frames > 1:
            raise StudyError("this PNG is an animation; save a stack as TIFF")
        image.verify()  # decoding skips the pixels' checksums
    with PngImageFile(path) as image:
        if image.mode == "P":
            colours = np.asarray(image.convert("RGBA"))
            return of_channels(colours)._replace(indices=np.asarray(image))
    # Pillow would cut colour to 8 bits. Both stretch grey of 1, 2 or 4 bits to 8.
    pixels, bits = np.atleast_3d(imagecodecs.png_decode(data := path.read_bytes())), data[24]
    return of_channels(pixels // (255 // (2**bits - 1)) if bits < 8 else pixels)


def of_channels(pixels: np.ndarray) -> Picture:
    """The last axis is grey, grey and alpha, RGB or RGBA."""
    if not pixels.ndim or pixels.shape[-1] > 4:
        raise StudyError("expected an array whose last axis is red, green and blue")
    has_alpha = pixels.shape[-1] in (2, 4)
    return Picture(pixels[..., :-1], pixels[..., -1]) if has_alpha else Picture(pixels)


def _read_tiff(path: Path) -> Picture:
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
        is_planar = first.axes[-1] != "S" and first.kind not in ("shaped", "imagej", "ome")
        is_colour = 1 < samples <= 4 and (first.axes[-1] == "S" or is_planar)
        shape = [n for axis, n in lengths if n > 1 and not (axis == "S" and is_colour)]
        _require_size(tuple(shape))
        if len(shape) > 3:
            axes = ", ".join(f"{axis} = {n}" for axis, n in lengths if n > 1)
            raise StudyError(f"the image has the axes {axes}; save one channel at one time")
        if first.keyframe.compression in (6, 7):
            raise StudyError("the image has JPEG compression, which blurs labels; use LZW or none")
        if is_colour and first.keyframe.photometric > tifffile.PHOTOMETRIC.PALETTE:
            raise StudyError("the image's colours are not red, green and blue; save it as RGB")
        decoded = [stack.asarray(maxworkers=1) for stack in stacks]
        sides = _pixel_sides(file)[-len(shape) :]
        is_indexed = first.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE
        # ImageJ's table of colours only shows the values, and is no part of them.
        palette = first.keyframe.colormap if is_indexed and not file.is_imagej else None
    if sides and max(sides) > _UNEVEN * min(sides):
        raise StudyError(
            f"its pixels measure {' × '.join(f'{side:.3g}' for side in sides)}, but a lattice has "
            "one spacing; resample the image so that they are cubes. If they are, save it as .npy"
        )
    pixels = decoded[0] if len(decoded) == 1 else np.stack(decoded)
    if is_colour:
        return of_channels(np.moveaxis(pixels, first.axes.index("S") - len(first.axes), -1))
    if palette is not None:
        colours = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        return Picture(colours.T[pixels.astype(np.uint16)], indices=pixels)
    return Picture((pixels.astype(np.uint8) if pixels.dtype == bool else pixels)[..., None])


def _pixel_sides(file: Any) -> list[float]:
    """The sides of a pixel along each axis, as far as an ImageJ or OME file states them."""
    if file.is_ome:
        pixels = re.search(r"<(?:\w+:)?Pixels\b[^>]*", file.ome_metadata)
        stated = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', pixels[0] if pixels else ""))
        units = {stated.get(axis + "Unit", "µm") for axis in "ZYX" if axis in stated}
        return [float(stated[axis]) for axis in "ZYX" if axis in stated and len(units) == 1]
    if file.is_imagej:
        depth = abs(file.imagej_metadata.get("spacing", 1))  # ImageJ leaves out a step of 1
        return [depth, *(1 / n for n in file.pages.first.resolution[::-1] if n)]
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
