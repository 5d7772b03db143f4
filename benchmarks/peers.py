"""Run one workload on one other simulator: `python peers.py NAME < workload.json`.

This runs in the peers' environment, without thetasweep. Each peer is driven through its quickest
interface, and only its simulation is timed. A slow one gets a shorter run: the end time grows from
a small start for as long as a realisation fits in the budget.
"""

import importlib.metadata
import json
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

Workload = dict[str, Any]
# From an end time and a number of realisations to their final counts and the seconds taken.
Runner = Callable[[float, int], tuple[list[Any], float]]
rng = np.random.default_rng(1)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def one_by_one(run_one: Callable[[float], tuple[Any, float]]) -> Runner:
    def run(end: float, realisations: int) -> tuple[list[Any], float]:
        finals, seconds = zip(*(run_one(end) for _ in range(realisations)), strict=True)
        return list(finals), sum(seconds)

    return run


def starting_counts(w: Workload) -> np.ndarray:
    counts = np.array(w["initial"])
    for index, total in enumerate(w["totals"]):
        counts[index] += rng.multinomial(total, np.full(counts.shape[1], 1 / counts.shape[1]))
    return counts


def law(reaction: Workload) -> str:
    left = reaction["left"]
    factors = [f"({s} - {k})" if (k := left[:i].count(s)) else s for i, s in enumerate(left)]
    return " * ".join([repr(reaction["rate"]), *factors])


def rebop(w: Workload) -> Runner:
    import rebop

    model = rebop.Gillespie()
    for reaction in w["reactions"]:
        model.add_reaction(reaction["rate"], reaction["left"], reaction["right"])
    core = model.gillespie  # beneath the wrapper, which would build a Dataset for each realisation
    core.set_init(dict(zip(w["species"], starting_counts(w)[:, 0].tolist(), strict=True)))

    def simulate(end: float, sparse: bool) -> tuple[Any, float]:
        seed = int(rng.integers(2**63))
        return timed(core.run, end, w["intervals"], params={}, seed=seed, sparse=sparse)

    tries = range(min(w["realisations"], 20))
    sparse = min((False, True), key=lambda s: sum(simulate(w["end"], s)[1] for _ in tries))

    def run_one(end: float) -> tuple[Any, float]:
        (_, counts), seconds = simulate(end, sparse)
        return [[counts[name][-1]] for name in w["species"]], seconds

    return one_by_one(run_one)


def gillespy2_model(w: Workload) -> Any:
    import gillespy2

    model = gillespy2.Model(name="workload")
    for name, count in zip(w["species"], starting_counts(w)[:, 0].tolist(), strict=True):
        model.add_species(gillespy2.Species(name, count, mode="discrete"))
    for index, reaction in enumerate(w["reactions"]):
        left, right = (
            {s: side.count(s) for s in side} for side in (reaction["left"], reaction["right"])
        )
        model.add_reaction(
            gillespy2.Reaction(f"r{index}", left, right, propensity_function=law(reaction))
        )
    return model


def gillespy2(w: Workload) -> Runner:
    import gillespy2

    model, solvers = gillespy2_model(w), {}

    def run(end: float, realisations: int) -> tuple[list[Any], float]:
        if end not in solvers:
            model.timespan(np.linspace(0, end, w["intervals"] + 1))
            solvers[end] = gillespy2.SSACSolver(model=model)  # compiles C++
        seed = int(rng.integers(1, 2**31))
        paths, seconds = timed(solvers[end].run, number_of_trajectories=realisations, seed=seed)
        return [[[path[name][-1]] for name in w["species"]] for path in paths], seconds

    return run


def sbml(w: Workload) -> str:
    def references(tag: str, side: list[str]) -> str:
        items = [
            f'<speciesReference species="{s}" stoichiometry="{side.count(s)}"/>' for s in set(side)
        ]
        return f"<{tag}>{''.join(items)}</{tag}>" if side else ""

    species = "".join(
        f'<species id="{name}" compartment="c" initialAmount="{count}"/>'
        for name, count in zip(w["species"], starting_counts(w)[:, 0], strict=True)
    )
    reactions = ""
    for index, reaction in enumerate(w["reactions"]):
        left = reaction["left"]
        factors = "".join(
            f"<apply><minus/><ci>{s}</ci><cn>{left[:i].count(s)}</cn></apply>"
            for i, s in enumerate(left)
        )
        reactions += (
            f'<reaction id="r{index}" reversible="false">{references("listOfReactants", left)}'
            f"{references('listOfProducts', reaction['right'])}<kineticLaw>"
            '<math xmlns="http://www.w3.org/1998/Math/MathML">'
            f"<apply><times/><cn>{reaction['rate']}</cn>{factors}</apply></math></kineticLaw></reaction>"
        )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>'
        '<listOfCompartments><compartment id="c" size="1"/></listOfCompartments>'
        f"<listOfSpecies>{species}</listOfSpecies><listOfReactions>{reactions}</listOfReactions>"
        "</model></sbml>"
    )


def libroadrunner(w: Workload) -> Runner:
    import roadrunner

    model = roadrunner.RoadRunner(sbml(w))
    model.setIntegrator("gillespie")
    model.integrator.variable_step_size = False
    model.setSeed(1, False)
    model.timeCourseSelections = w["species"]

    def run_one(end: float) -> tuple[Any, float]:
        model.reset()
        path, seconds = timed(model.simulate, 0, end, w["intervals"] + 1)
        return np.array(path)[-1, :, None], seconds

    return one_by_one(run_one)


def ecell4_base(w: Workload) -> Runner:
    """Its lattice is periodic and 3-D, so a layer outside a structure closes each of our axes.

    The axes that we lack are made very long, so that it spends no events on hops along them.
    """
    from ecell4_base import core, meso

    shape, padding = w["shape"], [1] * (3 - len(w["shape"]))
    widths = [w["spacing"]] * len(shape) + [1e3] * len(padding)
    sizes = [length + 1 for length in shape] + padding
    model = core.NetworkModel()
    for name, diffusion in zip(w["species"], w["diffusion"], strict=True):
        model.add_species_attribute(core.Species(name, 0.0, diffusion, "room"))
    for reaction in w["reactions"]:
        left, right = ([core.Species(s) for s in reaction[side]] for side in ("left", "right"))
        rate = reaction["rate"] * math.prod(widths) ** (len(left) - 1)
        model.add_reaction_rule(core.ReactionRule(left, right, rate))
    sites = [core.Integer3(*site, *[0] * len(padding)) for site in np.ndindex(*shape)]

    def run_one(end: float) -> tuple[Any, float]:
        generator = core.GSLRandomNumberGenerator(int(rng.integers(2**31)))
        world = meso.World(
            core.Real3(*np.multiply(widths, sizes)), core.Integer3(*sizes), generator
        )
        world.bind_to(model)
        room = core.AABB(core.Real3(0, 0, 0), core.Real3(*np.multiply(widths, shape + padding)))
        world.add_structure(core.Species("room"), room)
        places = [world.global2coord(site) for site in sites]
        for name, counts in zip(w["species"], starting_counts(w).tolist(), strict=True):
            for place, count in zip(places, counts, strict=True):
                world.add_molecules(core.Species(name), count, place)
        _, seconds = timed(meso.Simulator(world, model).run, end)
        found = [world.list_coordinates_exact(core.Species(name)) for name in w["species"]]
        return [
            np.bincount(np.array(f, int), minlength=math.prod(sizes))[places] for f in found
        ], seconds

    return one_by_one(run_one)


def strengths(w: Workload) -> Runner:
    import strengths
    from strengths import engine_collection

    volume = w["spacing"] ** 3
    species = [strengths.Species(s, D=d) for s, d in zip(w["species"], w["diffusion"], strict=True)]
    reactions = [
        strengths.Reaction(
            f"{' + '.join(r['left'])} -> {' + '.join(r['right'])}",
            kf=r["rate"] * volume ** (len(r["left"]) - 1),
        )
        for r in w["reactions"]
    ]
    space = strengths.RDGridSpace(*[*reversed(w["shape"]), 1, 1][:3], cell_vol=volume)
    network = strengths.RDNetwork(species, reactions)

    def run_one(end: float) -> tuple[Any, float]:
        system = strengths.RDSystem(network, space, state=starting_counts(w).ravel().astype(float))
        options = {"rng_seed": int(rng.integers(2**31)), "init_state_processing": "none"}
        path, seconds = timed(
            strengths.simulate, system, [0, end], engine_collection.gillespie_engine(), **options
        )
        return path.data.value.reshape(2, len(species), -1)[-1], seconds

    return one_by_one(run_one)


def main() -> None:
    name, workload = sys.argv[1], json.load(sys.stdin)
    peers = (rebop, libroadrunner, gillespy2, ecell4_base, strengths)
    run = {peer.__name__: peer for peer in peers}[name](workload)
    budget, end = workload["seconds"], workload["end"] / (4**6 if workload["shape"] else 1)
    finals, seconds = run(end, 1)
    while end < workload["end"] and 4 * seconds < budget:
        end *= 4
        finals, seconds = run(end, 1)
    while seconds < budget / 2 and len(finals) < workload["realisations"]:
        wanted = len(finals) * min(0.75 * budget / seconds, 50)
        finals, seconds = run(end, min(math.ceil(wanted), workload["realisations"]))
    version = importlib.metadata.version(name)
    print(
        json.dumps(
            {
                "version": version,
                "end": end,
                "seconds": seconds,
                "finals": np.array(finals).tolist(),
            }
        )
    )


if __name__ == "__main__":
    main()
