"""A store's metadata, which is kept twice: in the root zarr.json and in the manifest.

Other programs may change the root: xarray replaces its attributes when it adds a variable. So the
*manifest*, in the zarr.json of the private folder, holds a copy with a checksum, and is preferred.
While a store is created or replaced, the manifest holds only the names of the arrays to remove.

A store of thetasweep 0.1.0 has no manifest. Its root is checked against the arrays' own metadata
and labels instead.
"""

import contextlib
import json
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from thetasweep.models.description.variables import SAMPLE
from thetasweep.models.errors import StudyError
from thetasweep.pipeline.errors import Damage
from thetasweep.pipeline.store.backend import PRIVATE, Backend, for_each
from thetasweep.pipeline.store.format.zarr_array import Array

# A store has the earliest format that describes it. In format 2, a block may hold many points. In
# format 3, each point has its own number of realisations.
SHARED_FILES_FORMAT = 2
RAGGED_FORMAT = LATEST_FORMAT = 3
ROOT = "zarr.json"
MANIFEST = f"{PRIVATE}/{ROOT}"
GROUP = {"zarr_format": 3, "node_type": "group"}
ESSENTIAL = ("title", "study", "seed", "format_version", "stream_version")
MALFORMED = (ValueError, KeyError, TypeError, AttributeError, IndexError)


@dataclass(frozen=True)
class Manifest:
    attributes: Mapping[str, Any]
    arrays: Mapping[str, Array]
    is_kept: bool = True  # whether the store has a manifest, or is meant to
    # What other programs have added to the root.
    other_attributes: Mapping[str, Any] = field(default_factory=dict)
    other_nodes: Mapping[str, Any] = field(default_factory=dict)

    def fitting_nodes(self) -> dict[str, Any]:
        """What other programs added, except arrays whose shapes no longer match the store's."""
        sizes = _sizes(self.arrays.values())

        def fits(node: Any) -> bool:
            axes = zip(node.get("dimension_names") or (), node.get("shape", ()), strict=False)
            return all(sizes.get(dim, size) == size for dim, size in axes)

        return {name: node for name, node in self.other_nodes.items() if fits(node)}

    def documents(self) -> dict[str, bytes]:
        """Every zarr.json as it should be, by key, in the order of writing."""
        nodes = {name: array.metadata() for name, array in self.arrays.items()}
        labels = {name: array.labels for name, array in self.arrays.items() if array.labels}
        content = {"attributes": self.attributes, "arrays": nodes, "labels": labels}
        attributes = {**self.attributes, **self.other_attributes}
        return {
            **{f"{name}/{ROOT}": to_json(node) for name, node in nodes.items()},
            MANIFEST: _wrap(content) if self.is_kept else to_json(GROUP),
            ROOT: root_document(attributes, {**nodes, **self.fitting_nodes()}),
        }


class SavedByXarray(StudyError):
    """The location holds one of our datasets as xarray saves it, which is not a store."""


class Unreadable(StudyError):
    """The location holds a store, but no intact metadata says what is in it."""

    def __init__(self, backend: Backend, problem: str) -> None:
        super().__init__(
            f"{backend.location} {problem}, and the store has no intact copy to repair it from; "
            "restore that file, or start again with --overwrite (overwrite=True in Python)"
        )


def read(backend: Backend) -> Manifest | None:
    """The metadata of the store at a location, or None if one may be created there."""
    root_data, data = for_each(backend, backend.get, [ROOT, MANIFEST])
    root, content = parse(root_data), _unwrap(data)
    attributes = _table(root, "attributes")
    listed = _table(root, "consolidated_metadata", "metadata")
    version = attributes.get("format_version")
    if isinstance(version, int) and version > LATEST_FORMAT and "stream_version" in attributes:
        raise StudyError(
            f"{backend.location}/{ROOT} is that of a store of format {version}, and this release "
            f"of thetasweep reads formats up to {LATEST_FORMAT}; upgrade thetasweep"
        )
    if "clearing" in content:
        return None
    if content:
        ours, arrays = content["attributes"], {}
        for name, node in content["arrays"].items():
            array, labels = Array.from_metadata(name, node), content["labels"].get(name, {})
            arrays[name] = replace(array, store_id=ours.get("store_id", ""), labels=labels)
        lost = [value for key, value in ours.items() if key not in attributes]
        others = {k: v for k, v in attributes.items() if k not in ours and v not in lost}
        nodes = _nodes(backend, [name for name in listed if name not in arrays])
        return Manifest(ours, arrays, True, others, nodes)
    if root_data is None or data is None:
        names = set(backend.children()) - {".DS_Store"}
        if root_data is None and (not names or PRIVATE in names):
            return None  # empty, or an earlier release was killed while creating it
        if PRIVATE not in names and not _ours("done", listed.get("done")):
            if {"format_version", "stream_version"} <= set(attributes):
                raise SavedByXarray(
                    f"{backend.location} was saved from a dataset and has no ledgers, so it can "
                    "be opened but not run on; it was left as it is"
                )
            raise StudyError(
                f"{backend.location} holds something that is not a thetasweep store; "
                "it was left as it is"
            )
    try:
        if not root:
            raise ValueError
        return _cross_checked(backend, attributes, listed)
    except StudyError:
        raise
    except MALFORMED:
        raise Unreadable(backend, f"has a damaged {ROOT}") from None


def own_names(backend: Backend) -> list[str]:
    """The arrays that belong to the store at a place, or to what is left of one."""
    if names := _unwrap(backend.get(MANIFEST)).get("clearing"):
        return names
    with contextlib.suppress(Unreadable):
        if manifest := read(backend):
            return list(manifest.arrays)
    nodes = _nodes(backend, backend.children())
    return [name for name, node in nodes.items() if _ours(name, node)]


def is_root_behind(backend: Backend, manifest: Manifest) -> bool:
    """Whether a run that grew the store was killed between writing the manifest and the root."""
    root, study = parse(backend.get(ROOT)), manifest.attributes["study"]
    shape = list(manifest.arrays["done"].shape)
    done = _table(root, "consolidated_metadata", "metadata", "done")
    is_same_study = _table(root, "attributes").get("study", study) == study
    return done.get("shape", shape) != shape or not is_same_study


def is_being_cleared(backend: Backend) -> bool:
    return "clearing" in _unwrap(backend.get(MANIFEST))


def begin_clearing(backend: Backend, names: Iterable[str]) -> None:
    """Mark the store as removed, in one write. Any later run will finish removing its files."""
    backend.put(MANIFEST, _wrap({"clearing": sorted(names)}))


def root_document(attributes: Mapping[str, Any], nodes: Mapping[str, Any]) -> bytes:
    inline = {"kind": "inline", "must_understand": False, "metadata": nodes}
    return to_json({**GROUP, "attributes": attributes, "consolidated_metadata": inline})


def to_json(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, indent=1).encode()


def parse(data: bytes | str | None) -> dict[str, Any]:
    """A JSON object, or an empty one in place of anything else."""
    try:
        return _table(json.loads(data or ""))
    except ValueError:
        return {}


def _table(value: Any, *keys: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        return {}
    return _table(value.get(keys[0]), *keys[1:]) if keys else value


def _wrap(content: Mapping[str, Any]) -> bytes:
    text = json.dumps(content)
    return to_json({**GROUP, "attributes": {"manifest": text, "crc32": zlib.crc32(text.encode())}})


def _unwrap(data: bytes | None) -> dict[str, Any]:
    wrapped = _table(parse(data), "attributes")
    text = str(wrapped.get("manifest"))
    is_intact = zlib.crc32(text.encode(errors="replace")) == wrapped.get("crc32")
    return parse(text) if is_intact else {}


def _nodes(backend: Backend, names: Iterable[str]) -> dict[str, Any]:
    """The metadata in some folders of the store, where there is any."""
    names = [name for name in names if name != PRIVATE and name.isprintable() and "/" not in name]
    found = for_each(backend, backend.get, [f"{name}/{ROOT}" for name in names])
    return {name: node for name, node in zip(names, map(parse, found), strict=True) if node}


def _ours(name: str, node: Any) -> Array | None:
    """The array that some metadata describes, if it is as thetasweep writes one."""
    with contextlib.suppress(*MALFORMED):
        array = Array.from_metadata(name, node)
        if array.is_described_by(node):
            return array
    return None


def _sizes(arrays: Iterable[Array]) -> dict[str, int]:
    return {array.name: array.shape[0] for array in arrays if array.dims == (array.name,)}


def _cross_checked(backend: Backend, attributes: dict, listed: dict) -> Manifest:
    """The root's metadata, if the rest of the store agrees. Else raises one of MALFORMED."""
    nodes = _nodes(backend, listed or backend.children())
    if set(listed) - {PRIVATE, *nodes}:  # a name may be what is damaged
        unlisted = _nodes(backend, set(backend.children()) - set(listed))
        if any(_ours(name, node) for name, node in unlisted.items()):
            raise ValueError
    arrays = {}
    for name in listed or nodes:
        first, second = _ours(name, listed.get(name)), _ours(name, nodes.get(name))
        # An array's own shape runs ahead while the store grows.
        if first and second and first != replace(second, shape=first.shape):
            raise Unreadable(backend, f"has a damaged {ROOT} or {name}/{ROOT}: they disagree")
        if array := first or second:
            arrays[name] = replace(array, store_id=attributes.get("store_id", ""))
    sizes, done = _sizes(arrays.values()), arrays["done"]
    if any(array.shape != tuple(sizes[dim] for dim in array.dims) for array in arrays.values()):
        raise ValueError
    others = {name: node for name, node in nodes.items() if name not in arrays}
    if set(ESSENTIAL).isdisjoint(attributes):  # xarray has replaced them
        return Manifest({}, arrays, False, attributes, others)
    study = json.loads(attributes["study"])
    run = study["run"]
    title, _, seed, _, _ = (attributes[key] for key in ESSENTIAL)
    size = done.shape[-1] if "precision" in run else run["realisations"]
    if (title, seed, done.shape[-1]) != (study["title"], run["seed"], size):
        raise ValueError
    axes = {"time": run["times"], **dict(zip(done.dims[:-1], study["sweep"].values(), strict=True))}

    def check(dim: str) -> None:
        with contextlib.suppress(Damage):  # which is reported when the labels are read
            labels = arrays[dim].read(backend, (0,), arrays[dim].shape)
            if not np.array_equal(labels, np.array(axes[dim], float)):
                raise Unreadable(backend, f"has a damaged {ROOT} or {dim}/c.0: they disagree")

    list(for_each(backend, check, set(axes) - {SAMPLE}))
    return Manifest(attributes, arrays, bool(done.store_id), {}, others)
