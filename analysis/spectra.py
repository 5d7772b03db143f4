"""The radial power spectrum of a pattern."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import fft, sparse

from thetasweep.analysis.datasets import lattice_axes, refuse_graph, regions
from thetasweep.analysis.statistics import apply, estimate, require_dimension
from thetasweep.models.errors import StudyError
from thetasweep.pipeline.dataset.coordinates import AREA_NAME, IN_REGION

_EDGES = ("closed", "periodic")


def spectrum(
    data: xr.Dataset | xr.DataArray,
    *,
    boundary: str | Sequence[str] | None = None,
    average: str | Sequence[str] = (),
    region: str | None = None,
    width: float | None = None,
    confidence: float = 0.95,
) -> xr.Dataset:
    """Power against `wavenumber`, over realisations: `value`, `standard_error`, `low`, `high`, `n`.

    `data` is a dataset, whose `counts` and edges are used, or any array over space together with
    its `boundary`. Each snapshot loses its own mean, and is expanded in Fourier modes along a
    periodic axis and in cosines along a closed one. Independent sites give a flat spectrum at their
    variance, also between walls or within a `region`.

    A wavenumber is 2π over a wavelength. Modes are pooled in shells around the multiples of
    `width`, which by default is the lowest wavenumber. The dimensions in `average`, such as "time",
    are averaged within each realisation, so their correlations do not shrink the errors.
    """
    refuse_graph(data, "a spectrum")
    field, edges = _field_and_edges(data, boundary)
    if width is not None and not 0 < width < math.inf:
        raise StudyError(f"width must be a positive wavenumber, not {width!r}")
    averaged = [average] if isinstance(average, str) else list(average)
    for dim in averaged:
        require_dimension(field, dim)
        if dim in edges or dim == "realisation":
            raise StudyError(f"a spectrum already pools {dim}: leave it out of average")
    shells = _Shells(field, edges, _sites(field, list(edges), region), width)
    power = apply(shells.power, [field], 1, list(edges), wavenumber=shells.modes.size)
    power = power.mean(averaged)
    if "realisation" not in power.dims:
        power = power.drop_vars("realisation", errors="ignore").expand_dims("realisation")
    result = estimate(power, confidence=confidence)
    for end in ("low", "high"):  # `estimate` takes a power that is always 0 for a proportion
        result[end] = result[end].where(result["standard_error"] > 0, result["value"])
        result[end] = result[end].where(result["n"] > 1)
    return result.assign_coords(
        wavenumber=("wavenumber", shells.wavenumbers, {"long_name": "wavenumber (2π / length)"}),
        modes=("wavenumber", shells.modes),
    )


def _field_and_edges(
    data: xr.Dataset | xr.DataArray, boundary: str | Sequence[str] | None
) -> tuple[xr.DataArray, dict[str, str]]:
    """The array to transform, and the kind of edge of each of its axes."""
    known = lattice_axes(data) if isinstance(data, xr.Dataset) else None
    if isinstance(data, xr.Dataset):
        if "counts" not in data:
            raise StudyError("this dataset holds no counts: pass a variable and its boundary")
        data = data["counts"]
    if "kept_realisation" in data.dims:
        data = data.drop_vars("realisation", errors="ignore").rename(kept_realisation="realisation")
    space = _last_axes(data) if known is None else [dim for dim in known if dim in data.dims]
    if not space:
        raise StudyError("a spectrum needs a lattice, and this data has no axis x, y or z")
    if boundary is None:
        if known is None:
            raise StudyError(
                'this data does not know its edges: give boundary="periodic" or "closed", '
                "or pass the dataset of a run"
            )
        # A part of a periodic axis does not join up.
        return data, {d: known[d][1] if data.sizes[d] == known[d][0] else "closed" for d in space}
    edges = [boundary] * len(space) if isinstance(boundary, str) else list(boundary)
    if len(edges) != len(space) or any(edge not in _EDGES for edge in edges):
        raise StudyError(
            f'boundary must be "closed" or "periodic", or one of them for each of '
            f"{', '.join(space)}, not {boundary!r}"
        )
    return data, dict(zip(space, edges, strict=True))


def _last_axes(data: xr.DataArray) -> list[str]:
    """A swept parameter may be called y or z, but it stands apart from the lattice's axes."""
    axes: list[str] = []
    for dim in reversed(data.dims):
        if dim in ("x", "y", "z"):
            axes.append(str(dim))
        elif axes:
            break
    return sorted(axes)


def _areas(field: xr.DataArray, space: list[str]) -> np.ndarray | float:
    """How much of the species' surface each site holds, or 1 if it is on none."""
    names = set(np.ravel(field[AREA_NAME])) if AREA_NAME in field.coords else {""}
    if len(names) > 1:
        raise StudyError("these species are not on one surface: select one")
    name = names.pop()
    return field[name].transpose(*space).values if name in field.coords else 1.0


def _sites(field: xr.DataArray, space: list[str], region: str | None) -> np.ndarray:
    """Which sites take part."""
    known = regions(field, space)
    if region is not None and region not in known:
        raise StudyError(f"there is no region {region!r}; there are: {', '.join(known) or 'none'}")
    sites = xr.Variable(space, np.ones([field.sizes[dim] for dim in space], bool))
    for name in ("inside", region):
        if name in field.coords:
            sites = sites & field[name].variable
    if IN_REGION in field.coords:
        own = (sites & field[IN_REGION].variable).transpose(..., *space)
        each = own.values.reshape(-1, *sites.shape)
        if (each != each[0]).any():
            raise StudyError(
                "these species are in different regions: select one, or give a region that they "
                "share"
            )
        sites = sites.copy(data=each[0])
    if sites.values.sum() < 2:
        raise StudyError("a spectrum needs two sites or more")
    return sites.values


class _Shells:
    def __init__(
        self, field: xr.DataArray, edges: dict[str, str], sites: np.ndarray, width: float | None
    ) -> None:
        self.edges, self.sites = tuple(edges.values()), sites
        along = [_wavenumbers(field[dim], edge) for dim, edge in edges.items()]
        k = np.sqrt(sum(np.meshgrid(*(a**2 for a in along), indexing="ij", sparse=True))).ravel()
        white = _white_power(sites, self.edges).ravel()
        used = np.flatnonzero((k > 0) & (white > 1e-9 * white.max()))
        rank = np.floor(k[used] / (width or k[1:].min()) + 0.5 + 1e-9)
        _, shell, modes = np.unique(rank, return_inverse=True, return_counts=True)
        weights = 1 / np.bincount(shell, white[used])[shell]
        # From the power of each mode to that of each shell.
        self.pool = sparse.csr_array((weights, (shell, used)), shape=(modes.size, k.size))
        self.modes, self.wavenumbers = modes, np.bincount(shell, k[used]) / modes
        areas = sites * _areas(field, list(edges))
        self.sizes = areas / areas[sites].mean()  # each site's part of a surface; 1 off a surface

    def power(self, snapshot: np.ndarray) -> np.ndarray:
        values = snapshot[self.sites]
        is_copies = (values % 1 == 0).all()  # a density is even already
        even = values.mean(dtype=float) * (self.sizes if is_copies else 1)
        pattern = np.where(self.sites, snapshot - even, 0.0)
        return self.pool @ _mode_power(pattern, self.edges).ravel()


def _wavenumbers(positions: xr.DataArray, edge: str) -> np.ndarray:
    size, steps = positions.size, np.diff(positions.values.astype(float))
    if size == 1:
        return np.zeros(1)
    if steps[0] == 0 or not np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        raise StudyError(f"a spectrum needs evenly spaced values of {positions.name}")
    if edge == "periodic":
        return 2 * np.pi * fft.fftfreq(size, steps[0])
    return np.pi * np.arange(size) / (size * steps[0])


def _mode_power(values: np.ndarray, edges: Sequence[str]) -> np.ndarray:
    """The squared amplitude of each orthonormal mode of diffusion on the lattice."""
    for axis, edge in enumerate(edges):
        values = (fft.fft if edge == "periodic" else fft.dct)(values, axis=axis, norm="ortho")
    return np.abs(values) ** 2


def _white_power(sites: np.ndarray, edges: Sequence[str]) -> np.ndarray:
    """The expected power of each mode, if `sites` hold independent values of variance 1.

    It is the sum of the mode's square over them, less what taking off their mean removes.
    """
    squares = sites.astype(float)
    for axis, edge in enumerate(edges):
        squares = np.moveaxis(squares, axis, -1)
        size, waves = squares.shape[-1], np.zeros(squares.shape)
        if edge == "closed":  # 2 cos² a = 1 + cos 2a, and the sum of the last is a Fourier term
            waves = (fft.fft(squares) * np.exp(-1j * np.pi * np.arange(size) / size)).real
            waves[..., 0] = 0
        squares = np.moveaxis((squares.sum(-1, keepdims=True) + waves) / size, -1, axis)
    return squares - _mode_power(sites.astype(float), edges) / sites.sum()
