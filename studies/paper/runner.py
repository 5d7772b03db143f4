"""Running the bundled studies into the paper's stores."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import xarray as xr

import thetasweep as ts


class Sweep(NamedTuple):
    """A bundled study, changed by `overrides`, and the name of the store that it goes to."""

    store: str
    study: str
    overrides: Mapping[str, Any]
    realisations: int  # as many as the paper took
    quick: int


@dataclass
class Runner:
    folder: Path
    quick: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)  # for `ts.run`
    log: TextIO | None = None  # where to say which store is being worked on
    # What each store that was used holds, for the report.
    ledger: list[dict[str, Any]] = field(default_factory=list)

    def study(self, sweep: Sweep) -> ts.Study:
        realisations = sweep.quick if self.quick else sweep.realisations
        return ts.load(sweep.study, {**sweep.overrides, "run.realisations": realisations})

    def run(self, sweep: Sweep) -> xr.Dataset:
        """Finish the store and open it. `cpu_time` becomes that of one realisation."""
        study, store = self.study(sweep), self.folder / f"{sweep.store}.zarr"
        if self.log:
            print(f"{store}: {study.run.realisations} realisations", file=self.log, flush=True)
        ts.run(study, out=store, progress=self.log is not None, **self.options)
        whole = ts.open(store, partial=True)  # a longer run may have been begun in it
        cpu_time = (whole["cpu_time"] / whole["done"].sum("realisation")).compute()
        dataset = whole.isel(realisation=slice(study.run.realisations)).assign(cpu_time=cpu_time)
        each = study.run.realisations
        size = {"points": cpu_time.size, "realisations": each}
        cost = {"events": float(dataset["events"].sum()), "cpu_time": float(cpu_time.sum()) * each}
        self.ledger.append({"store": store.name, "study": sweep.study, **size, **cost})
        return dataset
