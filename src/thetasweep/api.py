"""Loading and running a study."""

from __future__ import annotations

import importlib.resources
import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thetasweep.models.checks.spatial import fixed_sites
from thetasweep.models.errors import StudyError, suggestion, unknown
from thetasweep.models.expression.nodes import names
from thetasweep.models.study import Study
from thetasweep.models.study_file.load import load_study

if TYPE_CHECKING:
    import distributed
    import xarray as xr

    from thetasweep.models.study_file.overrides import Overrides

Source = str | os.PathLike[str] | Mapping[str, Any] | Study


def load(source: Source, overrides: Overrides = (), *, samples: Any = None) -> Study:
    """Read and check a study. Bad input raises StudyError.

    source: a TOML, SBML or Antimony file's path or its text, the name of a bundled study, a dict
        shaped like a study file, or a Study.
    overrides: strings such as "run.realisations=64", or a mapping of dotted keys to values.
    samples: a table with a column for each parameter and a row for each point.
    """
    if isinstance(source, str) and not os.path.isfile(source):
        bundled = bundled_studies()
        if source in bundled:
            source = bundled[source]
        elif source.replace("-", "_").isidentifier():
            raise StudyError(
                f"there is no file and no bundled study called {source!r}"
                + suggestion(source, [*bundled, *map(str, Path().glob("*.toml"))])
            )
    return load_study(source, overrides, samples=samples)


def run(
    study: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    client: distributed.Client | None = None,
    scheduler: str | None = None,
    samples: Any = None,
    reduce: Mapping[str, Callable[[xr.DataArray], Any]] | None = None,
    overwrite: bool = False,
    verify: bool = False,
    checkpoint: float | None = None,
    progress: bool | None = None,
    lazy: bool = False,
) -> xr.Dataset:
    """Run a study, and return its dataset.

    study: a Study, or anything that `load` takes.
    out: a folder or an s3:// address for the store. A store that is there is resumed or extended,
        and the dataset is read from it lazily. Without one, the result is held in memory.
    workers: how many threads of this process to use; by default, one for each core.
    client, scheduler: instead, run on a Dask cluster, given its client or its address.
    samples: a table with a column for each parameter and a row for each point.
    reduce: functions, by name, that turn a batch's counts into a variable on the worker.
    overwrite: replace the store at `out`. Nothing but a store is ever replaced.
    verify: read all of the store at `out` first, and restore what is damaged. What is missing is
        restored in any case.
    checkpoint: the seconds between saves of a long realisation in the store, or inf for none. By
        default they are at most two minutes apart, unless that would cost over 1% of the time.
    progress: whether to report progress; by default, a long run does in a terminal or notebook.
    lazy: simulate nothing yet, and return Dask arrays that do so when they are computed. `workers`
        or `client` then only says for how many cores the tasks are cut.

    Bad input raises StudyError. If points fail, the others finish and RunError is raised.
    """
    from thetasweep.pipeline.execution.choice import executor_for
    from thetasweep.pipeline.progress import Progress
    from thetasweep.pipeline.run import run_in_memory, run_lazily, run_on_store

    loaded = load(study, samples=samples)
    if out is None and checkpoint not in (None, math.inf):
        raise StudyError("checkpoints are kept in the store, so checkpoint= needs out=")
    if lazy and (out is not None or scheduler is not None):
        other = "out" if scheduler is None else "scheduler"
        raise StudyError(
            f"lazy=True cannot be combined with {other}=: a lazy dataset is computed, or saved "
            "with to_zarr, on the Dask scheduler that is then in use"
        )
    with executor_for(workers, client, scheduler) as executor:
        if lazy:
            return run_lazily(loaded, executor.workers().slots, reduce)
        if out is None:
            return run_in_memory(loaded, executor, reduce=reduce, progress=Progress(progress))
        return run_on_store(
            loaded,
            out,
            executor,
            reduce=reduce,
            overwrite=overwrite,
            verify=verify,
            checkpoint=checkpoint,
            progress=Progress(progress),
        )


def require_sweepable(study: Study, parameters: Iterable[str]) -> None:
    """Refuse a name that is no parameter, or one that must be fixed, as a lattice's size must."""
    model, source = study.model, study.loaded_from
    fixed = [source.fixed] if source else []
    fixed += [dict.fromkeys(names(expression), key) for key, expression in fixed_sites(model)]
    for name in parameters:
        if name not in model.parameters:
            raise unknown("parameter", name, model.parameters)
        if name in model.vary and name not in names(model.vary[name]):
            raise StudyError(f"[vary] draws {name!r} without reading it, so it has no effect")
        for key in (keys[read] for keys in fixed for read in model.followers([name]) & keys.keys()):
            raise StudyError(f"{name!r} must be fixed, since {key} reads it")


def bundled_studies() -> dict[str, Path]:
    folder = Path(str(importlib.resources.files("thetasweep.studies")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
