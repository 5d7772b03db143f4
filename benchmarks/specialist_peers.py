"""Run one specialist on its workload: `python specialist_peers.py NAME < settings.json`.

This runs in the peers' environment, without thetasweep. Each function returns one quantity from
each of `runs` runs, and the seconds that their simulation alone took.
"""

import importlib.metadata
import importlib.util
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import specialist_models as models
from peers import timed

Found = tuple[list[float], float]


def eon(runs: int, nodes: int, beta: float, seeds: int) -> Found:
    """The final size."""
    import EoN
    import networkx

    graph = networkx.empty_graph(nodes)
    graph.add_edges_from(models.random_edges(nodes).tolist())

    def final_size() -> float:
        return EoN.fast_SIR(graph, beta, 1, initial_infecteds=range(seeds), tmax=200)[3][-1]

    return timed(lambda: [final_size() for _ in range(runs)])


def python_copasi(runs: int, genes: int) -> Found:
    """The total protein, by the quicker of the direct and the next reaction methods."""
    import basico

    document = models.hill(genes)
    model = basico.new_model(name="hill", quantity_unit="#")
    for name, count in document["species"].items():
        basico.add_species(name, initial_concentration=count)
    for index, reaction in enumerate(document["reactions"]):
        if law := reaction.get("propensity"):
            read = sorted(set(re.findall(r"p\d+", law)))
            basico.add_function(f"f{index}", law, "irreversible", dict.fromkeys(read, "modifier"))
            scheme = f"{reaction['equation']}; {' '.join(read)}"
            basico.add_reaction(
                f"r{index}", scheme, function=f"f{index}", mapping={s: s for s in read}
            )
        else:
            basico.add_reaction(f"r{index}", reaction["equation"], mapping={"k1": reaction["rate"]})
    end, task = document["run"]["times"][0], model.getTask("Time-Course")

    def simulate(method: str) -> Found:
        basico.run_time_course(duration=end, intervals=1, method=method, max_steps=10**9)
        proteins = [m for m in model.getModel().getMetabolites() if m.getObjectName()[0] == "p"]
        totals, seconds = [], 0.0
        for _ in range(runs):
            task.initializeRaw(119)
            seconds += timed(task.processRaw, True)[1]
            totals.append(sum(protein.getValue() for protein in proteins))
            task.restore()
        return totals, seconds

    return min(map(simulate, ("directMethod", "stochastic")), key=lambda found: found[1])


MULTISITE = """\
begin molecule types
E(s)
F(s)
S(a~u~p,a~u~p,a~u~p,a~u~p,a~u~p)
end molecule types
begin seed species
E(s) 300
F(s) 300
S(a~u,a~u,a~u,a~u,a~u) 3000
end seed species
begin observables
Molecules bound E(s!+)
Molecules phosphorylated S(a~p)
end observables
begin reaction rules
E(s) + S(a~u) <-> E(s!1).S(a~u!1) 0.7, 3
E(s!1).S(a~u!1) -> E(s) + S(a~p) 5.0
F(s) + S(a~p) <-> F(s!1).S(a~p!1) 0.7, 3
F(s!1).S(a~p!1) -> F(s) + S(a~u) 5.1
end reaction rules
writeXML()
"""


def bionetgen(runs: int) -> Found:
    """The free phosphorylated sites, by NFsim. The time of a run of no length is taken off."""
    home = Path(importlib.util.find_spec("bionetgen").origin).parent / "bng-linux"
    with tempfile.TemporaryDirectory() as folder:

        def call(*command: object) -> float:
            options = {"cwd": folder, "check": True, "capture_output": True}
            return timed(subprocess.run, list(map(str, command)), **options)[1]

        Path(folder, "m.bngl").write_text(MULTISITE)
        call("perl", home / "BNG2.pl", "m.bngl")
        nfsim = (home / "bin/NFsim", "-xml", "m.xml", "-o", "m.gdat", "-oSteps", 1, "-utl", 2)
        found, seconds = [], -runs * call(*nfsim, "-sim", 1e-9)
        for seed in range(1, runs + 1):
            seconds += call(*nfsim, "-sim", 10, "-seed", seed)
            found.append(np.loadtxt(Path(folder, "m.gdat"))[-1, 2])
    return found, seconds


def smoldyn(runs: int) -> Found:
    """The sum of x^2. A step's root mean square is our spacing, which is its own resolution."""
    import smoldyn

    found, seconds = [], 0.0
    for seed in range(1, runs + 1):
        box = smoldyn.Simulation(low=[-32.5] * 3, high=[31.5] * 3, quit_at_end=False)
        box.setRandomSeed(seed)
        species = box.addSpecies("A", difc=1)
        species.addToSolution(2000, pos=[0, 0, 0])
        box.addReaction("decay", subs=[species], prds=[], rate=0.005)
        box.addOutputData("listed")
        box.addCommand("listmols2 listed", "a")
        seconds += timed(box.run, stop=100, dt=0.5, display=False, quit_at_end=False)[1]
        found.append(sum(row[3] ** 2 for row in box.getOutputData("listed", True)))
    return found, seconds


def gillespy2(runs: int) -> Found:
    """The protein, by the hybrid solver in C++."""
    import gillespy2

    model = gillespy2.Model(name="growth")
    model.add_species(
        [gillespy2.Species(s, n, mode="discrete") for s, n in (("M", 10), ("P", 100))]
    )
    model.add_species(gillespy2.Species("V", 1, mode="continuous"))
    model.add_rate_rule(gillespy2.RateRule(name="grows", variable="V", formula="0.02 * V"))
    laws = [({}, {"M": 1}, "10 * V"), ({"M": 1}, {}, "M")]
    laws += [({"M": 1}, {"M": 1, "P": 1}, "2 * M"), ({"P": 1}, {}, "0.2 * P")]
    for index, (left, right, law) in enumerate(laws):
        model.add_reaction(gillespy2.Reaction(f"r{index}", left, right, propensity_function=law))
    model.timespan(np.linspace(0, 50, 2))
    solver = gillespy2.TauHybridCSolver(model=model)
    paths, seconds = timed(solver.run, number_of_trajectories=runs, seed=1)
    return [path["P"][-1] for path in paths], seconds


def main() -> None:
    name, settings = sys.argv[1], json.load(sys.stdin)
    version = importlib.metadata.version(name)
    peers = (eon, python_copasi, bionetgen, smoldyn, gillespy2)
    values, seconds = {peer.__name__: peer for peer in peers}[name](**settings)
    print(
        "\n", json.dumps({"version": version, "seconds": seconds, "values": [*map(float, values)]})
    )


if __name__ == "__main__":
    main()
