"""The likelihood of [data]: as a function of the parameters, and from a dataset's filters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from thetasweep.analysis.statistics import sample_moments, tail_of
from thetasweep.api import Source, load, require_sweepable
from thetasweep.kernels.batch import Batch
from thetasweep.models import limits
from thetasweep.models.description.sweep import sweep_key
from thetasweep.models.errors import StudyError, under, warn
from thetasweep.models.parsing.convert import named, to_float, whole
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.errors import RunError, name_point
from thetasweep.pipeline.estimates import t_quantile
from thetasweep.pipeline.execution import memory
from thetasweep.pipeline.execution.context import RunContext
from thetasweep.pipeline.setup import new_seed
from thetasweep.pipeline.starts import with_start


class Likelihood:
    """It can be pickled, and called from many threads at once."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self._contexts: dict[tuple[str, ...], RunContext] = {}

    def __call__(self, parameters: Mapping[str, Any] | None = None, seed: Any = None) -> float:
        """The logarithm of an unbiased estimate. With no seed, each call has new random numbers."""
        with under("parameters"):
            values = named(to_float)({} if parameters is None else parameters)
        with under("seed"):
            seed = new_seed() if seed is None else whole(0, limits.SEED)(seed)
        points = {sweep_key(name): np.array([value]) for name, value in values.items()}
        if (swept := tuple(points)) not in self._contexts:
            require_sweepable(self.study, values)
            schema = Schema(self.study)
            self._contexts[swept] = context = RunContext.of(schema, {}, swept)
            memory.check_run(schema, context, 1)
        batch = Batch(seed, range(self.study.run.realisations), points)
        result = self._contexts[swept].simulator().simulate(batch)
        for failure in result.failures:
            raise RunError(": ".join(filter(None, [name_point(values), failure.message])))
        for message in result.warnings.values():
            warn(message)
        (filters,) = result.variables["log_likelihood"]
        return float(np.logaddexp.reduce(filters) - np.log(len(filters)))


def likelihood(study: Source) -> Likelihood:
    """A function for optimisers and samplers: `f({"beta": 2.0}, seed=None)` is a log-likelihood.

    Each call runs `run.realisations` filters in the calling thread, and averages their likelihoods.
    Parameters that are not given keep the study's values.
    """
    loaded = load(study)
    if loaded.data is None:
        raise StudyError("a likelihood needs a study with [data]")
    if loaded.sweep:
        raise StudyError(
            "ts.likelihood cannot be combined with [sweep], since each call is one point; ts.run "
            "gives the likelihood at every point of a sweep"
        )
    return Likelihood(with_start(loaded))


def log_likelihood(dataset: xr.Dataset, *, confidence: float = 0.95) -> xr.Dataset:
    """The logarithm of the filters' mean likelihood, as an estimate. It is -inf if all were lost.

    The mean of their logarithms would be too low, by about half their variance.
    """
    tail = tail_of(confidence)
    if "log_likelihood" not in getattr(dataset, "data_vars", ()):
        raise StudyError("expected the dataset of a study with [data], which has log_likelihood")
    logs = dataset["log_likelihood"].drop_attrs(deep=False).compute()
    logs = logs if "realisation" in logs.dims else logs.expand_dims("realisation")
    n, top = logs.count("realisation"), logs.max("realisation")
    with np.errstate(all="ignore"):
        ratios = xr.ufuncs.exp(logs - top.where(np.isfinite(top), 0))
        _, mean, variance = sample_moments(ratios, "realisation")
        value = top + np.log(mean)
        # Where one filter outweighs the rest, the likelihoods show less spread than there is.
        _, _, of_logs = sample_moments(logs.where(np.isfinite(logs)), "realisation")
        error = np.sqrt(np.fmax(variance / mean**2, special.expm1(of_logs)) / n)
        margin = error * t_quantile(n.values - 1.0, tail)
    parts = {"value": value, "standard_error": error, "low": value - margin, "high": value + margin}
    return xr.Dataset({**parts, "n": n})
