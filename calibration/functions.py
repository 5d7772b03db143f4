"""Observables given as Python functions of the dataset."""

import contextlib
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from thetasweep.models.description.record import OUTPUTS, Record
from thetasweep.models.description.variables import REALISATION
from thetasweep.models.errors import StudyError
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.schema import agree
from thetasweep.pipeline.fingerprint import Fingerprint


@dataclass(frozen=True)
class Function:
    name: str
    function: Callable[[xr.Dataset], Any]
    record: Record  # what it needs
    identity: str = ""

    def __call__(self, dataset: xr.Dataset) -> np.ndarray:
        # Other observables may have added labels, which would change what a sum over them gives.
        own: dict[str, Any] = {}
        if dataset.sizes["species"] > len(self.record.species) and self.record.is_by_species:
            own["species"] = list(self.record.species)
        if self.record.first_passage and "level" in dataset.dims:
            own["level"] = list(self.record.first_passage.levels)
        try:
            result = self.function(dataset.sel(own))
        except Exception as error:
            raise StudyError(
                f"the observable {self.name} raised {type(error).__name__}: {error}"
            ) from error
        values, size = np.asarray(result), dataset.sizes[REALISATION]
        if values.dtype.kind not in "biuf" or values.size != size or size not in values.shape:
            raise StudyError(
                f"the observable {self.name} must give one number for each realisation, and gave "
                f"{values.dtype} with the dimensions {getattr(result, 'dims', values.shape)}"
            )
        return values.astype(float).ravel()


def available_record(study: Study) -> Record:
    """What a function may read: the study's outputs for each realisation, counts and totals."""
    sums: dict[str, Any] = {key: False for key, output in OUTPUTS.items() if output.SUMS}
    record = study.record
    return replace(record, counts=True, counts_realisations=None, totals=True, path=None, **sums)


def checked_function(
    function: Callable[[Any], Any], name: str, study: Study, trial: xr.Dataset
) -> Function:
    """Try a function on a few realisations, and find which outputs it needs to have recorded."""
    observable, code = Function(name, function, available_record(study)), Fingerprint(function)
    values = observable(trial)
    halves = np.array_split(np.arange(len(values)), 2)
    apart = np.concatenate([observable(trial.isel({REALISATION: half})) for half in halves])
    if not agree(values, apart):
        raise StudyError(
            f"the observable {name} gives a realisation another value among other realisations; "
            "it must treat each by itself, and draw no random numbers"
        )
    # A variable that it reads only now and then may not show in the trial, but is named in it.
    unread: dict[str, Any] = {}
    dropped: list[str] = []
    for key, output in OUTPUTS.items():
        names = [variable.name for variable in output.VARIABLES]
        if output.SUMS or not code.words.isdisjoint(names):
            continue
        with contextlib.suppress(StudyError):
            if agree(values, observable(trial.drop_vars(dropped + names, errors="ignore"))):
                unread[key], dropped = False, dropped + names
    digest = hashlib.sha256(repr((code.digest, [f"{value:.9g}" for value in values])).encode())
    record = replace(observable.record, **unread)
    return Function(name, function, record, f"{digest.hexdigest()} {record!r}")
