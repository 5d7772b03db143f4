"""Laws that read other sites: their programs, and who reads what."""

from collections.abc import Iterable, Sequence

import numpy as np

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions import bytecode as op
from thetasweep.kernels.expressions.bytecode import Program
from thetasweep.kernels.lowering.lowered import LoweredModel, int_table, ragged
from thetasweep.models.description.reaction import Reaction
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.factors import factors, joined
from thetasweep.models.expression.nodes import (
    Call,
    Expression,
    Name,
    Number,
    functions,
    names,
    substitute,
)
from thetasweep.models.model import Model

_BY_PLACE = {op.INDEX, op.ARRAY, op.GATHER}


def reaction_law(model: Model, reaction: Reaction) -> tuple[Expression, bool]:
    """And whether it is a rate of mass action, which a coupled law is made if it can be."""
    law = model.law_of(reaction)
    if reaction.rate is None and "neighbours" in functions(law) and not reaction.suspects:
        parts = factors(law)
        if all(n == 1 and Name(name) in parts for name, n in reaction.reactants.items()):
            for name in reaction.reactants:
                parts.remove(Name(name))
            return joined("mul", parts), True
    return law, reaction.rate is not None


def in_direction(model: Model, law: Expression, direction: int) -> Expression:
    """A hop's law with its step put in."""
    steps = {
        f"d{axis}": Number((number == direction >> 1) * (1 if direction & 1 else -1))
        for number, axis in enumerate("xyz")
        if f"d{axis}" not in model.own_names
    }
    return _folded(substitute(law, steps))


def _folded(node: Expression) -> Expression:
    """With what numbers alone decide worked out."""
    if not isinstance(node, Call) or node.function == "lookup":
        return node
    arguments = tuple(map(_folded, node.arguments))
    match node.function, arguments:
        case "if", (Number(condition), then, otherwise):
            return then if condition else otherwise
        case "to", (Number() as number,):
            return number
        case "neighbours", _:
            pass
        case _ if all(isinstance(argument, Number) for argument in arguments):
            return Number(float(evaluate(Call(node.function, arguments), {})))
    return Call(node.function, arguments)


def _inverse(rows: Sequence[Iterable[int]], size: int) -> list[list[int]]:
    found: list[list[int]] = [[] for _ in range(size)]
    for number, items in enumerate(rows):
        for item in items:
            found[item].append(number)
    return found


def _is_coupled(law: Program, is_hop: bool) -> bool:
    return bool(law.gathers or (is_hop and (law.species or law.far_species or law.timed)))


def lower_couplings(lowered: LoweredModel) -> None:
    tables, assembler, network = lowered.tables, lowered.assembler, lowered.network
    laws = {
        number: assembler.programs[law]
        for number, law in enumerate(tables.laws.tolist())
        if law != NONE and _is_coupled(assembler.programs[law], number < network.hop_channels)
    }
    channels = range(len(network.channels))
    tables.fill(coupled=[number in laws for number in channels], couplings=len(laws))
    leaders = [number & ~1 if number < network.hop_channels else number for number in channels]
    own = {c.terms[0]: number for number, c in enumerate(network.channels) if c.terms}
    for number, channel in enumerate(network.channels):
        for reaction in channel.terms if channel.opposing >= 0 else ():
            leaders[own[reaction]] = min(number, channel.opposing)
    unset = [NONE] * len(channels)
    tables.fill(leaders=leaders, linear_in=unset, coefficients=unset)
    if not laws:
        return
    near: list[dict[int, bool]] = [{} for _ in channels]
    for number, law in laws.items():
        channel = network.channels[number]
        needed = [s for s, _, _ in network.reactants[channel.terms[0]]] if channel.terms else []
        for species in sorted(law.species.union(needed if channel.terms else channel.reads)):
            near[number][species] = species in law.species
        if channel.terms:
            tables.reactions[channel.terms[0], tb.COUPLED] = 1
    far = [sorted(laws[number].far_species) if number in laws else [] for number in channels]
    gathers = [sorted(laws[number].gathers) if number in laws else [] for number in channels]
    terms = [sorted(assembler.programs[term].species) for term in assembler.gathers.values()]
    readers = [_inverse(reads, tables.species) for reads in (near, far, terms)]
    tables.fill(
        near_reads=ragged((item for pair in reads.items() for item in pair) for reads in near),
        far_reads=ragged(far),
        law_gathers=ragged(gathers),
        gather_reads=ragged(terms),
        gather_readers=ragged(_inverse(gathers, len(terms))),
        near_readers=ragged(readers[0]),
        far_readers=ragged(readers[1]),
        gathers_of=ragged(readers[2]),
        read_by_coupled=[any(rows) for rows in zip(*readers, strict=True)],
    )
    lowered.coupled_gathers = len(terms)
    tables.memo_keys = np.full((network.hop_channels, 2), NONE, np.int32)
    for number, law in laws.items():
        if number >= network.hop_channels:
            written = lowered.model.reactions[network.channels[number].terms[0]]
            tables.linear_in[number] = _linear_in(lowered, written)
            if tables.linear_in[number] != NONE:
                coefficient = _without_gather(reaction_law(lowered.model, written)[0])
                tables.coefficients[number] = assembler.add(coefficient, "a rate")
        elif not law.operations & _BY_PLACE and len(law.species) <= 1 == len(law.far_species):
            tables.memo_keys[number] = [*law.species, NONE][0], *law.far_species


def _without_gather(node: Expression) -> Expression:
    if not isinstance(node, Call):
        return node
    arguments = tuple(map(_without_gather, node.arguments))
    return Number(1.0) if node.function == "neighbours" else Call(node.function, arguments)


def _linear_in(lowered: LoweredModel, reaction: Reaction) -> int:
    """The gather of one species, if a reaction of order 0 or 1 is in proportion to it."""
    model = lowered.model

    def is_fixed(node: Expression) -> bool:
        return "neighbours" not in functions(node) and names(node).isdisjoint(model.species_names)

    law, mass_action = reaction_law(model, reaction)
    while mass_action and sum(reaction.reactants.values()) <= 1:
        match [factor for factor in factors(law) if not is_fixed(factor)]:
            case [Call("neighbours", (Name(name) as term,))] if name in model.species_names:
                return list(lowered.assembler.gathers).index(term)
            case [Call("if", (where, inner, Number(0.0)))] if is_fixed(where):
                law = inner
            case _:
                break
    return NONE


def gather_table(lowered: LoweredModel) -> np.ndarray:
    species = lowered.assembler.species
    rows = [
        (program, species.get(term.name, NONE) if isinstance(term, Name) else NONE)
        for term, program in lowered.assembler.gathers.items()
    ]
    return int_table(rows, 2)
