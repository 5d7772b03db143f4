"""Arrays of numbers: read from .npy files and lists, and written as JSON."""

import base64
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, shown, warn

_DTYPES = ("|u1", "<u2", "<i4", "<f8")  # narrowest first


def is_array_file(value: object) -> bool:
    return isinstance(value, str | os.PathLike) and str(value).lower().endswith(".npy")


def to_array(value: Any) -> np.ndarray:
    """Real numbers from an array, nested lists, a .npy file or the table that `encode` makes."""
    if is_array_file(value):
        value = _read(Path(value))
    elif isinstance(value, Mapping):
        value = _decode(value)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise StudyError("the array has masked values; fill them in")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, OverflowError):
        raise StudyError("the rows of an array must all have the same length") from None
    if array.dtype.kind not in "biuf":
        raise StudyError(f"an array must hold only real numbers, not {shown(value)}")
    limits.require(array.size, limits.SITES, "values in an array")
    return array


def to_site_array(value: Any) -> np.ndarray:
    """An array indexed [ix, iy, iz]. The axes of a DataArray or a DataFrame are found by name."""
    array = to_array(value)
    dims = getattr(value, "dims", None) or [axis.name for axis in getattr(value, "axes", ())]
    axes = list("xyz"[: array.ndim])
    given = [str(dim).lower().removeprefix("i") for dim in dims]
    if len(given) != len(axes) or all(re.fullmatch(r"dim_\d|none", name) for name in given):
        return array
    found = {axis: given.index(axis) for axis in axes if axis in given}
    others = (index for index in range(array.ndim) if index not in found.values())
    order = [found[axis] if axis in found else next(others) for axis in axes]
    if len(axes) - len(found) > 1:
        warn(
            f"an array's dimensions {', '.join(shown(dims[index]) for index in order)} are taken "
            f"for {', '.join(axes)}, in that order; give them those names to be sure"
        )
    for dim, labels in getattr(value, "indexes", {}).items():
        if dim in dims and not labels.is_monotonic_increasing:
            warn(
                f"an array's coordinate {dim!r} does not increase, but its values go to the sites "
                f"in the order given; use .sortby({dim!r}) or .drop_vars({dim!r})"
            )
    return array.transpose(order)


def _read(path: Path) -> np.ndarray:
    """Mapped, so that its size is known before it is read. An array of pickles cannot be mapped."""
    try:
        if not path.is_file():
            raise StudyError(f"there is no file {path}")
        return np.lib.format.open_memmap(path, mode="r")
    except StudyError:
        raise
    except Exception as error:  # NumPy's reader of headers raises many kinds
        raise StudyError(
            f"cannot read {path} as an array of numbers that numpy.save wrote ({error})"
        ) from None


def encode(array: np.ndarray) -> dict[str, Any]:
    """Base64 of the narrowest exact type, run-length encoded where that is shorter.

    No compressor is used, since their output differs between versions, and this must not.
    """
    flat = array.ravel()
    with np.errstate(invalid="ignore"):
        values = next(v for v in map(flat.astype, _DTYPES) if np.array_equal(v, flat))
    table: dict[str, Any] = {"shape": list(array.shape), "dtype": values.dtype.str}
    starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
    if len(starts) * (values.itemsize + 4) < values.nbytes:
        table["repeats"] = _text(np.diff(starts, append=len(values)).astype("<u4"))
        values = values[starts]
    return {**table, "base64": _text(values)}


def _text(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode("ascii")


def _decode(table: Mapping[str, Any]) -> np.ndarray:
    if "base64" not in table:
        raise StudyError(f"expected a number, an expression or an array, not {shown(table)}")
    try:
        dtype = _DTYPES[_DTYPES.index(table["dtype"])]
        values = np.frombuffer(base64.b64decode(table["base64"], validate=True), dtype)
        if "repeats" in table:
            repeats = np.frombuffer(base64.b64decode(table["repeats"], validate=True), "<u4")
            if not int(repeats.sum(dtype=np.int64)) == math.prod(table["shape"]) <= limits.SITES:
                raise ValueError
            values = np.repeat(values, repeats)
        return values.reshape(table["shape"])
    except (KeyError, ValueError, TypeError, OverflowError):
        raise StudyError("the encoded array is damaged") from None
