"""Warnings about a study that is valid, and yet is unlikely to mean what its author thinks."""

from collections.abc import Collection, Iterator

from thetasweep.models.checks.checker import Checker, largest
from thetasweep.models.checks.confinement import surfaces_in_pieces
from thetasweep.models.checks.consistency import study_uses
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.errors import StudyError, warn
from thetasweep.models.expression.evaluate import round_half_up
from thetasweep.models.expression.nodes import Expression, Number, names
from thetasweep.models.process.requirements import of_drift
from thetasweep.models.process.rounding import has_remainder

_ROUNDING = 0.05  # the share of a total that rounding may change unremarked
_NOISE = 1e-6  # copies; less than this is left over from arithmetic, and was meant to be 0
_MOST_LISTED = 5
_SETTINGS = {"theta": "theta", "Θ": "theta", "epsilon": "epsilon", "seed": "seed"}


def warn_of_likely_mistakes(
    study: StudyDescription, fixing: Collection[str] = (), imported: Collection[str] = ()
) -> None:
    """`fixing` are the parameters that fixed numbers read, and `imported` the names from SBML."""
    for message in (
        *_shadowed(study, {*fixing, *imported}),
        *_read_once(study),
        *_rounded(study, imported),
        *_fast_drift(study),
        *surfaces_in_pieces(study.model),
    ):
        warn(message)


def _fast_drift(study: StudyDescription) -> Iterator[str]:
    for species in study.model.species:
        for requirement in of_drift(study.model, species, advised=True):
            try:
                Checker(study).require_met(requirement)
            except StudyError as error:
                yield str(error)


def _shadowed(study: StudyDescription, exempt: set[str]) -> Iterator[str]:
    """Warn of a parameter that has the name of one of the run's settings."""
    model, columns = study.model, study.sweep.columns
    for name in _SETTINGS:
        if name not in model.parameters:
            continue
        readers = {key for key, read, _ in study_uses(study) if read and name in names(read)}
        if name == "theta" and name in columns:
            if readers - {"run.theta"} and "parameters.theta" not in columns:
                kind = "column of the samples" if columns[name][0] == "sample" else "key of [sweep]"
                yield (
                    f"the {kind} 'theta' sets the threshold Θ, and the parameter theta is not "
                    'swept. To sweep the parameter, write "parameters.theta" there; if Θ is '
                    "meant, rename the parameter"
                )
        elif not readers and name not in exempt:
            swept = name in columns and _SETTINGS[name] == "theta"
            yield (
                f"nothing reads the parameter {name}, and it is not the run's setting of that "
                f"name. For that, write {_SETTINGS[name]} under [{'sweep' if swept else 'run'}]"
            )


def _read_once(study: StudyDescription) -> Iterator[str]:
    """Warn of an `at` or a `where` that reads what an event sets."""
    model = study.model
    changed = model.changed_by_events
    starts = {f"species.{name}.where" for name in model.species_names}
    for key, expression, _ in study_uses(study) if changed else ():
        section, field = key.partition(".")[0], key.rpartition(".")[2]
        if section == "events":
            field = key.split(".")[2]
        if section not in ("events", "species", "run", "record") or key in starts:
            continue
        if expression and field in ("at", "where") and (read := names(expression) & changed):
            advice = (
                'Its times never change: write when = "time >= ..."'
                if field == "at"
                else "Its sites never change: put the condition in a rate, or in `when`"
            )
            yield (
                f"{key} reads {min(read)!r}, which an event changes, but `{field}` is evaluated "
                f"only at the start. {advice}, or read a parameter that no event changes"
            )


def _rounded(study: StudyDescription, imported: Collection[str]) -> Iterator[str]:
    """Warn of starting amounts that rounding to the nearest count changes much."""
    model = study.model
    amounts = [
        (species.name, key, amount)
        for species in model.species
        for key in ("total", "initial")[: 1 if model.shape or has_remainder(model, species) else 2]
        if (amount := getattr(species, key)) is not None
        and not (isinstance(amount, Number) and amount.value.is_integer())
    ]
    if not amounts:
        return
    checker = Checker(study)
    found = [(name, key, text) for name, key, x in amounts if (text := _change(checker, x))]
    if not found:
        return
    listed = [f"species.{name}.{key} gives {text}" for name, key, text in found[:_MOST_LISTED]]
    if len(found) > _MOST_LISTED:
        listed.append(f"and {len(found) - _MOST_LISTED} more")
    advice = (
        "Write a whole number, such as floor(amount + 0.5), if that is meant; a draw, such as "
        '"poisson(amount)", keeps the mean'
    )
    if any(name in imported for name, _, _ in found):
        advice += "; a larger sbml_volume gives more copies"
    yield f"rounding changes a total by more than {_ROUNDING:.0%}: {'; '.join(listed)}. {advice}"


def _change(checker: Checker, amount: Expression) -> str | None:
    """The total with and without rounding, at the first point where they are far apart."""
    for block in checker.blocks(amount) if checker.knowable(amount) else ():
        exact = checker.value(amount, block)
        rounded = round_half_up(exact)
        far = abs(rounded - exact) > _ROUNDING * abs(exact) + _NOISE
        if far.any():
            first = largest(far)
            place = checker.place(block, first, local=False)
            return f"{rounded[first]:,.0f} copies for {exact[first]:,.6g}{place}"
    return None
