"""Checks that a study's run, record and sweep fit its model and each other."""

from collections.abc import Iterator

from thetasweep.models.checks.scope import (
    CONDITION,
    OBSERVATION,
    Reads,
    Use,
    check_use,
    forbid,
    model_uses,
)
from thetasweep.models.checks.spatial import check_method, fixed_sites
from thetasweep.models.description.condition import Condition
from thetasweep.models.description.input_table import InputTable
from thetasweep.models.description.outputs.at_times import Derived
from thetasweep.models.description.outputs.base import Output
from thetasweep.models.description.outputs.whole_run import Ending
from thetasweep.models.description.record import OUTPUTS
from thetasweep.models.description.series import check_origin
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.description.sweep import parameter_of, sweep_key
from thetasweep.models.description.variables import (
    CPU_TIME,
    DATE,
    DONE,
    KEPT_REALISATION,
    REALISATION,
    SAMPLE,
    SAMPLE_SIZE,
)
from thetasweep.models.errors import StudyError, suggestion, under
from thetasweep.models.expression.nodes import names
from thetasweep.models.process.netting import netted_pairs

_OUTPUTS: list[type[Output]] = [*OUTPUTS.values(), Derived, Ending]
_RESERVED = [variable for output in _OUTPUTS if output.RESERVED for variable in output.VARIABLES]
AXES = ("x", "y", "z")
# The variables and dimensions that no study may name anything after.
DATASET_NAMES = frozenset(
    [REALISATION, KEPT_REALISATION, SAMPLE, "theta", "inside", *AXES]
    + [name for v in (DONE, CPU_TIME, SAMPLE_SIZE, *_RESERVED) for name in (v.name, *v.dims)]
)
# Zarr's own files, and the names that Windows will not give a folder.
_UNSTORABLE = frozenset(
    ("zarr.json", "con", "prn", "aux", "nul", *(p + n for p in ("com", "lpt") for n in "123456789"))
)


def conditions(study: StudyDescription) -> Iterator[tuple[str, Condition]]:
    """The stops and first times, each with its key."""
    for name, condition in study.run.stops.items():
        yield "run.stop" if name == "stop" else f"run.stop.{name}", condition
    for name, condition in study.record.first_time.items():
        yield f"record.first_time.{name}", condition


def _own_uses(study: StudyDescription) -> Iterator[Use]:
    yield Use("run.theta", study.run.theta, Reads.PARAMETERS)
    for key, condition in conditions(study):
        yield Use(f"{key}.when", condition.when, CONDITION)
        yield Use(f"{key}.where", condition.where, Reads.SITES)
    if rare := study.rare:
        yield Use("rare.target.when", rare.target.when, CONDITION)
        yield Use("rare.target.where", rare.target.where, Reads.SITES)
        yield Use("rare.progress", rare.progress, CONDITION | Reads.NEIGHBOURS)
    for column, distribution in study.data.observe.items() if study.data else ():
        for argument in distribution.arguments:
            yield Use(f"data.observe.{column}", argument, OBSERVATION)
    if study.record.wave_speed:
        yield Use("record.wave_speed.behind", study.record.wave_speed.behind, Reads.PARAMETERS)


def study_uses(study: StudyDescription) -> Iterator[Use]:
    """Every expression of a study."""
    yield from model_uses(study.model)
    yield from _own_uses(study)


def check_study(study: StudyDescription) -> None:
    model = study.model
    for name, given in model.inputs.items():
        if isinstance(given, InputTable):
            with under("inputs", name):
                check_origin(given, study.run.times[-1])
    with under("record", "firings"):
        _check_firings(study)
    for use in _own_uses(study):
        check_use(model, use)
    with under("run", "theta"):
        forbid(study.run.theta, model.followers(model.vary), "[vary]")
    with under("sweep"):
        _check_sweep(study)
    for key, expression in fixed_sites(model):
        with under(key):
            forbid(expression, model.followers(study.sweep.parameters), "[sweep]")
    check_method(study)
    with under("rare"):
        _check_rare(study)
    _check_continuous(study)
    if (population := study.record.population) and study.run.max_events:
        raise StudyError(
            f"[{population.KEY}] cannot be combined with run.max_events; shorten run.times instead"
        )
    _check_variable_names(study)


def _check_rare(study: StudyDescription) -> None:
    if study.rare is None:
        return
    study.rare.progress_in(study.model)
    if study.may_net or study.run.method != "ssa":
        shortcut = "a finite theta" if study.may_net else f'method = "{study.run.method}"'
        raise StudyError(
            f"[rare] cannot be combined with {shortcut}, since shortcuts thin the tails that a "
            "rare event depends on"
        )
    if study.run.times[-1] <= 0:
        raise StudyError("[rare] needs a last time above 0")


def _check_continuous(study: StudyDescription) -> None:
    model, run = study.model, study.run
    for name, variable in model.continuous.items():
        read = names(model.written_out(variable.rate)).intersection(model.species_names)
        if read and (study.may_net or run.method == "tau"):
            shortcut = "a finite theta" if study.may_net else 'method = "tau"'
            raise StudyError(
                f"[continuous] cannot be combined with {shortcut} here, since {name} follows every "
                f"change of {min(read)}, and a shortcut skips some"
            )


def _check_firings(study: StudyDescription) -> None:
    if study.record.firings and study.may_net:
        pairs = netted_pairs(study.model, study.run.scope)
        netted = {number for pair in pairs for number in (*pair.forward, *pair.backward)}
        for number in sorted(netted.intersection(study.record.firings.reactions(study.model))):
            raise StudyError(
                f"{study.model.reactions[number].label} is netted, so its firings are not those "
                "of the model; put net = false on it, or count only other reactions"
            )


def _check_sweep(study: StudyDescription) -> None:
    model = study.model
    for key, (dimension, _) in study.sweep.columns.items():
        if key == "theta":
            continue
        name = parameter_of(key)
        with under(*[dimension][: dimension == "sample"]):
            if name in model.vary and name not in names(model.vary[name]):
                raise StudyError(
                    f"[vary] draws {name!r} without reading it, so sweeping it would do nothing"
                )
            if name not in model.parameters:
                advice = suggestion(key, ("theta", *map(sweep_key, model.parameters)))
                if name in model.species_names:
                    advice = f"; to sweep how {name} starts, make its `initial` a parameter"
                elif name == "h" or not advice.endswith("?"):
                    advice = "; only theta and the names under [parameters] can be swept"
                    advice += ", and columns = [...] picks those" * (dimension == "sample")
                raise StudyError(f"unknown parameter {name!r}{advice}")


def _check_variable_names(study: StudyDescription) -> None:
    """Refuse names that clash in the dataset. Each becomes a folder, so case is ignored."""
    model = study.model
    variables = [v for output in study.record.outputs(model) for v in output.VARIABLES]
    own = [*model.space_dims, *(name for v in variables for name in (v.name, *v.dims))]
    own += ["observed"] * bool(study.data) + [DATE] * bool(study.run.origin)
    taken = dict.fromkeys([*DATASET_NAMES, *own], ours := "a name of the dataset's own")
    for name in model.continuous:  # these may be called x, y and z, if no axis is
        if name.casefold() in AXES and not model.lattice and taken[name.casefold()] == ours:
            del taken[name.casefold()]
        _claim(name, taken, "continuous")
    for name in (*model.vary, *study.sweep.parameters):
        taken[f"param_{name}".casefold()] = f"the name that the dataset may give {name!r}"
    for name in model.species_names:
        taken[f"copies_{name}".casefold()] = "a dimension of occupancy"
    for name in model.vary:
        taken.setdefault(name.casefold(), f"vary.{name}")
    tables = model.regions, model.observables, study.record.first_time
    for key, table in zip(("regions", "observables", "record.first_time"), tables, strict=True):
        for name in table:
            _claim(name, taken, key)


def _claim(name: str, taken: dict[str, str], key: str) -> None:
    folded = name.casefold()
    if clash := taken.get(folded):
        raise StudyError(f"{name!r} clashes, ignoring case, with {clash}; rename it").at(key, name)
    if folded in _UNSTORABLE or name.startswith("_") or len(name.encode()) > 240:
        raise StudyError(f"{name!r} cannot name a variable in a store; rename it").at(key, name)
    taken[folded] = f"{key}.{name}"
