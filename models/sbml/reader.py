"""An SBML file as a model."""

import math
import os
from collections.abc import Collection, Sequence
from pathlib import Path

from thetasweep.models import limits
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.reaction import Reaction
from thetasweep.models.errors import StudyError, in_file, under
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.nodes import Name
from thetasweep.models.model import Model
from thetasweep.models.parsing.convert import one_of
from thetasweep.models.parsing.formats import is_text
from thetasweep.models.sbml.source.antimony import made_up
from thetasweep.models.sbml.source.bioscrape import take_as_copies
from thetasweep.models.sbml.source.contents import Contents, read_contents
from thetasweep.models.sbml.source.document import read_document
from thetasweep.models.sbml.source.refusals import refuse_unsupported
from thetasweep.models.sbml.source.units import SET_UNITS, stated_copies
from thetasweep.models.sbml.translation.events import read_events
from thetasweep.models.sbml.translation.parameters import Parameters
from thetasweep.models.sbml.translation.reactions import read_reactions
from thetasweep.models.sbml.translation.scale import Scale
from thetasweep.models.sbml.translation.state import State, start_problem
from thetasweep.models.space.lattice import Lattice


def read_sbml(
    path: str | os.PathLike[str],
    *,
    units: str | None = None,
    volume: float | None = None,
    placeholders: Sequence[str] = (),
    per_site: bool = False,
    lattice: Lattice | None = None,
    negative: str = "stop",
    overridden: Collection[str] = (),
) -> Model:
    """Read a model in SBML Level 2 or 3, or in Antimony, from a file's `path` or from its text.

    `units` replaces the file's unit of substance, as "counts" or "nmol" does. `volume` is the
    volume to simulate, in litres. `placeholders` are species that stand for nothing, and are
    dropped. A `lattice` divides the volume among its sites, unless `per_site` makes each site a
    whole copy of the model. A law that turns `negative` makes a run "stop", or counts as "zero".
    `overridden` are the species and parameters whose starting values a study replaces.
    """
    with in_file("" if is_text(path) else os.fspath(path)):
        options = units, volume, placeholders, per_site, negative
        return Model.checked(describe_sbml(path, lattice, overridden, *options))


def describe_sbml(
    path: str | os.PathLike[str],
    lattice: Lattice | None,
    overridden: Collection[str],
    units: str | None = None,
    volume: float | None = None,
    placeholders: Sequence[str] = (),
    per_site: bool = False,
    negative: str = "stop",
) -> ModelDescription:
    """The same, unchecked, for a study that adds to the model before it checks the whole."""
    source = str(path) if is_text(path) else Path(path)
    with in_file(os.fspath(path) if isinstance(source, Path) else ""):
        if volume is not None and not 1e-100 <= volume <= 1e100:
            raise StudyError(f"sbml_volume must be a number of litres above 0, not {volume:g}")
        if per_site and lattice is None:
            raise StudyError("sbml_per_site needs a [lattice] or a [graph]")
        with under("sbml_negative"):
            clipped = one_of("stop", "zero")(negative) == "zero"
        copies = None if units is None else stated_copies(units)
        document = read_document(source)
        refuse_unsupported(document.getModel())
        take_as_copies(document.getModel())
        dropped = [placeholders] if isinstance(placeholders, str) else placeholders
        contents = read_contents(document.getModel(), copies, dropped)
        _check_contents(contents, volume)
        parameters = Parameters(contents, volume)
        _check_overrides(parameters, set(overridden))
        state = State(parameters, Scale.of(parameters, volume, lattice, per_site))
        reactions = read_reactions(state, clipped)
        if problem := start_problem(state, units is not None) or _too_fast_inflow(state, reactions):
            raise StudyError(f"{problem}. {_advice(state, reactions)}")
        events = read_events(state)
        unwanted = made_up(document.getModel())
        return ModelDescription(
            species=state.species(),
            reactions=reactions,
            parameters={k: v for k, v in parameters.definitions.items() if k not in unwanted},
            lattice=lattice,
            events=events,
            derived=state.derived(),
            continuous=state.continuous(),
        )


def _check_contents(contents: Contents, volume: float | None) -> None:
    counted = {n: s for n, s in contents.species.items() if s.amount is not None}
    if not (counted or contents.rates):
        raise StudyError("the model has no species to count")
    for name, species in counted.items():
        if volume is not None and species.copies is None:
            raise StudyError(f"sbml_volume needs a unit, and '{name}' has none: {SET_UNITS}")


def _check_overrides(parameters: Parameters, overridden: set[str]) -> None:
    """A starting value follows the parameters that it reads, but cannot follow a species."""
    species = overridden & {*parameters.contents.species, *parameters.contents.rates}
    for name, reads in parameters.start_reads.items():
        if name not in overridden and (stale := reads & species):
            raise StudyError(
                f"the start of '{name}' is computed from that of '{min(stale)}', which this study "
                f"replaces: set '{name}' too, or change '{min(stale)}' in the file"
            )


def _too_fast_inflow(state: State, reactions: tuple[Reaction, ...]) -> str | None:
    """A sign of wrong units in a model that starts empty: a source that fires far too often."""
    parameters = state.parameters
    if any(parameters.value(state.starts[name]) for name in state.ordinary):
        return None
    values = {name: parameters.value(start) for name, start in state.starts.items()}
    values = {name: value / state.scale.sites for name, value in values.items()}
    values.update(parameters.values, **dict.fromkeys(parameters.time_names, 1.0))
    values.update({n: parameters.value(parameters.start(Name(n))) for n in state.contents.rates})
    for reaction in reactions:
        law = reaction.propensity or (None if reaction.reactants else reaction.rate)
        if law is None or all(state.unit(name) == 1 for name in reaction.change):
            continue
        firings = float(evaluate(law, values))
        if limits.COPIES < firings < math.inf:
            return f"'{reaction.name}' would fire {firings:.3g} times in one unit of time"
    return None


def _advice(state: State, reactions: tuple[Reaction, ...]) -> str:
    advice = (
        'If the file\'s amounts are really copies, set sbml_units = "counts". Otherwise set '
        "sbml_volume to the volume to simulate, in litres (a bacterium is about 1e-15), and "
        'if the file\'s unit is wrong, name the right one, as in sbml_units = "nmol"'
    )
    suspects = dict.fromkeys(name for reaction in reactions for name in reaction.suspects)
    if empty := [name for name in suspects if state.parameters.value(state.starts[name]) == 0]:
        listed = ", ".join(f'"{name}"' for name in empty)
        advice += f". Also, a reactant that stands for nothing needs sbml_placeholders = [{listed}]"
    return advice
