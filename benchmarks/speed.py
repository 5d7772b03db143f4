"""Print the tables of docs/speed.md. Run it with `make bench`, on an idle machine."""

import argparse
import os
import sys

import against_peers
import against_plain
import cliffs
import experiments
import fitting
import gains
import growth
import master_equation
import network_hunt
import rare_events
import spaces
import specialists
import start_up
from timing import print_table


def main() -> None:
    tables = {
        "peers": (against_peers.HEADS, lambda: against_peers.rows(arguments.peers_python)),
        "specialists": (
            specialists.HEADS,
            lambda: specialists.rows(arguments.peers_python, arguments.rscript, arguments.rows),
        ),
        "plain": (against_plain.HEADS, against_plain.rows),
        "sites": (growth.SITE_HEADS, growth.site_rows),
        "reactions": (growth.REACTION_HEADS, growth.reaction_rows),
        "loading": (growth.LOADING_HEADS, growth.loading_rows),
        "hard": (cliffs.HARD_HEADS, cliffs.hard_rows),
        "hunt": (cliffs.HUNT_HEADS, cliffs.hunt_rows),
        "networks": (network_hunt.HEADS, network_hunt.rows),
        "spaces": (spaces.HEADS, spaces.rows),
        "gains": (gains.GAIN_HEADS, gains.gain_rows),
        "splitting": (gains.ERROR_HEADS, gains.error_rows),
        "experiments": (experiments.HEADS, experiments.rows),
        "delays": (experiments.DELAY_HEADS, experiments.delay_rows),
        "master-equation": (master_equation.HEADS, master_equation.rows),
        "rare": (rare_events.HEADS, rare_events.rows),
        "fitting": (fitting.HEADS, fitting.rows),
        "start-up": (start_up.HEADS, start_up.rows),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(tables)}; by default all")
    parser.add_argument(
        "--peers-python", default=sys.executable, help="a Python that has the peers"
    )
    parser.add_argument("--rscript", default="Rscript", help="an R that has SimInf and pomp")
    parser.add_argument("--rows", default="", help="of the specialists, those with this text")
    arguments = parser.parse_args()
    if unknown := set(arguments.only) - set(tables):
        parser.error(f"there is no table called {', '.join(unknown)}")
    if hasattr(os, "sched_setaffinity"):  # one core, for the peers too
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for name in arguments.only or tables:
        heads, rows = tables[name]
        print_table(name, heads, rows())


if __name__ == "__main__":
    main()
