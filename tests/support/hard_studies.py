"""Seeded small studies that are hard for the shortcuts. `shortcut_errors` judges them.

Each has a main species A with some dynamics of its own, a few motifs beside it, perhaps a lattice,
and perhaps a level that is watched. A is relaxed in about one unit of time.
"""

import contextlib
import warnings

import numpy as np
from support.random_studies import Chooser

import thetasweep as ts


class Draft:
    def __init__(self, pick):
        self.pick, self.features, self.reactions, self.species = pick, [], [], {}
        self.document = {"species": self.species, "reactions": self.reactions, "events": []}
        few = pick([2], [3], [2, 2])
        many = pick(
            [pick.whole(6, 30)], [pick.whole(4, 7)] * 2, [pick.whole(3, 5)] * 3, [pick.whole(9, 40)]
        )
        self.shape, sizes = pick(
            ([], (1.5, 3.3)), ([], (3.5, 4.7)), (few, (2, 4)), *[(many, (0, 1.7))] * 3
        )
        self.size = self.spread(*sizes)  # the copies of A in a site
        self.end = self.spread(0, 0.9)
        self.diffusion = self.spread(-0.7, 0.8)
        site = [pick(0, n // 2) for n in self.shape]
        self.point = " and ".join(f"i{axis} == {at}" for axis, at in zip("xyz", site, strict=False))

    def spread(self, low, high):
        """A number between these powers of 10."""
        return float(f"{10 ** self.pick.random.uniform(low, high):.3g}")

    def add(self, name, amount, mobility=(1, 1, 0, 0.1)):
        """With about so many copies a site."""
        whole = round(amount)
        start = {
            "initial": self.pick(whole, f"poisson({amount})") if whole else f"poisson({amount})"
        }
        moves = {"diffusion": self.diffusion * self.pick(*mobility)} if self.shape else {}
        self.species[name] = start | moves
        return self.species[name]

    def react(self, equation, rate, key="rate"):
        self.reactions.append({"equation": equation, key: rate})


# The dynamics of A


def turnover(d):
    burst = d.pick(1, 1, 1, 4)
    d.react(f"-> {burst} A", d.size / burst)
    d.react("A ->", 1)


def logistic(d):
    death = d.pick(0, 0.5)
    d.react("A <-> 2 A", [1, (1 - death) / d.size])
    if death:
        d.react("A ->", death)


def decay(d):
    d.react(*d.pick(("A ->", d.spread(-0.7, 0.3)), ("2 A ->", 0.5 / d.size), ("A ->", 0.01)))


def growth(d):
    d.species["A"]["initial"] = f"poisson({d.size / 8:.3g})"
    d.react("A -> 2 A", 1 + 3 / d.end)
    d.react("A ->", 1)


def predation(d):
    d.add("Y", d.size * d.pick(1, 0.6))
    d.react("A -> 2 A", 1)
    d.react("A + Y -> 2 Y", 1 / d.size)
    d.react("Y ->", 1)
    d.react("-> Y", 0.02)
    d.react("2 A -> A", 0.2 / max(d.size, 3) ** 2)
    d.end *= 1 if d.shape else 5


def switch(d):
    """Noise alone carries A over a barrier."""
    barrier = d.size + d.pick.number(1.5, 3.2) * d.size**0.5
    steepness = max(2, round(d.pick(1, 3) * d.size**0.5))
    d.react("-> A", f"{d.size} * (1.5 - 0.5 / (1 + (A / {barrier:.5g})^{steepness}))", "propensity")
    d.react("A ->", 1)
    d.end *= 8 if d.size < 2000 and not d.shape else 1


def cubic(d):
    """Schlögl's switch, from its lower state."""
    volume, gap = 2 * d.size, d.pick.number(0.2, 0.7)
    d.react("-> A", 0.5 * (0.5 + gap) * 1.8 * volume)
    d.react("A ->", 0.5 * (0.5 + gap) + 1.8 * (1 + gap))
    d.react("2 A <-> 3 A", [(2.8 + gap) / volume, 1 / volume**2])


DYNAMICS = [turnover, turnover, turnover, logistic, decay, growth, predation, switch, cubic]


# Motifs


def rare_product(d):
    """A rare species that A makes, perhaps by a steep law or above a threshold."""
    d.add("M", 0.1)
    level = f"{d.size + d.pick.number(0, 2.5) * d.size**0.5:.5g}"
    hill = d.pick(4, 20, max(2, round(2 * d.size**0.5)))
    law = d.pick(f"A / {d.size}", f"(A > {level})", f"1 - 1 / (1 + (A / {level})^{hill})")
    d.react("-> M", f"{d.spread(-0.5, 1.5)} * ({law})", "propensity")
    d.react("M ->", d.spread(-1, 1))


def gene(d):
    """One copy, which turns on and off, and makes A."""
    for name in ("On", "Off"):
        d.add(name, 0, d.pick([0], [0], [1]))["initial"] = 0
    if d.shape and d.pick.chance(0.5):
        d.species["Off"] = {"total": 1, "diffusion": d.species["Off"]["diffusion"]}
    else:
        d.species["Off"]["initial"] = d.point or 1
    d.react("Off <-> On", [d.spread(-0.5, 1), d.spread(-0.5, 1)])
    d.react("On -> On + A", d.size * d.spread(0, 1.5 if d.shape else 0.3))


def fast_binding(d):
    speed, partners = d.spread(0.3, 1.5), d.size * d.pick(1, 0.3, 0.02)
    d.add("B", partners)
    d.add("C", partners)
    d.react("A + B <-> C", [speed / d.size, speed])


def search(d):
    """A few copies find a single target, and bind it on contact."""
    d.species["T"] = {"total": d.pick(1, 3)} | ({"diffusion": d.diffusion} if d.shape else {})
    d.add("P", 0, [0])["initial"] = d.point or 1
    d.add("TP", 0, [0])["initial"] = 0
    d.react("T + P <-> TP", [d.spread(-0.5, 3 if d.shape else 0.5), d.pick(0.01, 1)])


def follower(d):
    """It follows A closely, with less noise of its own."""
    speed, ratio = d.spread(0, 1.3), d.pick(0.3, 1, 4)
    d.add("F", d.size * ratio)
    d.react("A -> A + F", speed * ratio)
    d.react("F ->", speed)


def buffer(d):
    """A is parked in a form that moves otherwise."""
    speed = d.spread(-0.5, 1.3)
    d.add("W", d.size * d.pick(0, 1), [0, 0, 0.1, 3])
    d.react("A <-> W", [speed, speed * d.pick(0, 1, 1)])


def pulse(d):
    start, width = d.pick.number(0.1, 0.9) * d.end, d.spread(-3.5, -0.7) * d.end
    period = d.end / d.pick(3, 8, 40)
    shape = d.pick(
        f"({start:.5g} <= time < {start + width:.7g}) / {width:.5g}",
        f"exp(-((time - {start:.5g}) / {width:.5g})^2) / {width:.5g}",
        f"(time % {period:.4g} < {period / 20:.4g}) * 20 / {d.end}",
        f"(1 + {d.pick(0.03, 0.3, 1)} * sin({6.283 / period:.4g} * time)) / {d.end}",
    )
    d.add("L", 0)["initial"] = 0
    equation, amount = d.pick(("-> A", d.size), ("-> L", 3), ("A -> L", 0.5))
    d.react(equation, f"{amount} * {shape}")


def dose(d):
    at = d.pick(0.4 * d.end, {"start": 0.1 * d.end, "step": 0.23 * d.end})
    where = {"where": d.point} if d.shape and d.pick.chance(0.6) else {}
    d.document["events"].append({"at": at, "set": {"A": f"A + {round(2 * d.size)}"}} | where)


def late_bursts(d):
    d.add("R", 0)["initial"] = 0
    d.react("A -> A + n R", d.spread(-0.5, 0.7) / d.size)
    d.reactions[-1] |= {"draw": {"n": "geometric(3)"}} | d.pick({}, {"delay": 0.2 * d.end})
    d.react("R ->", 1)


def titration(d):
    """B removes A on contact, so the smaller of the two is used up."""
    d.add("B", d.size * d.pick(0.5, 1, 2))
    d.react("A + B ->", d.spread(-0.3, 1.5) / d.size)
    d.react("-> B", d.size * d.pick(0, 0.9))


MOTIFS = [rare_product, rare_product, gene, fast_binding, search, follower, buffer, pulse, dose]
MOTIFS += [late_bursts, titration]


# Space


def point_source(d):
    name = d.pick("A", "S")
    if name == "S":
        d.add("S", 0, [1])["initial"] = 0
        d.react(*d.pick(("S ->", d.spread(-1, 1)), ("2 S ->", d.spread(-2, 0))))
    d.react(f"-> {name}", f"{d.size * d.spread(0, 1.7):.3g} * ({d.point})")


def point_sink(d):
    d.add("Q", 0)["initial"] = 0
    d.react("A -> Q", f"{d.spread(-0.5, 1.5)} * ({d.point})")


def held_site(d):
    count = round(d.size * d.pick(0, 5, 20))
    d.species["A"]["hold"] = [{"where": d.pick(d.point, "ix == 0"), "count": count}]


def sharp_start(d):
    d.species["A"]["initial"] = f"{round(d.size * d.pick(1, 20))} * ({d.pick(d.point, 'ix < 2')})"


def mask(d):
    if len(d.shape) > 1 and d.shape[0] > 3:
        d.document["lattice"]["mask"] = d.pick("ix != 1 or iy == 1", f"ix + iy <= {d.shape[0]}")


def drift(d):
    speed = d.species["A"]["diffusion"] * d.pick.number(0.1, 0.5)
    swirl = [f"{speed:.3g} * (2 * (iy > 1) - 1)", f"{speed:.3g} * (1 - 2 * (ix > 1))", 0]
    along = d.pick([speed, 0, 0], swirl if len(d.shape) > 1 else [-speed])
    d.species["A"]["drift"] = along[: len(d.shape)]


def barrier(d):
    d.document.setdefault("regions", {}).update(near="ix < 1", far="not near")
    ways = [d.diffusion * d.spread(-1, 0.3) for _ in range(2)]
    d.document["transport"] = [{"species": "A", "between": ["near", "far"], "permeability": ways}]


def membrane(d):
    if len(d.shape) > 1 and d.shape[0] > 3:
        d.document.setdefault("regions", {}).update(cell="ix < 3", rim={"surface": "cell"})
        d.add("Bound", 0, [0, 0.1, 1]).update(initial=0, region="rim")
        d.react("A <-> Bound", [d.spread(-0.5, 1), d.spread(-0.5, 0.5)])
        d.reactions[-1]["where"] = "rim"


SPACE = [point_source, point_source, point_sink, held_site, sharp_start, mask, drift, barrier]
SPACE += [membrane]


# What is watched


def _level(d, name, summed, where):
    """A comparison that most runs come to, from a few exact ones."""
    times = np.linspace(0, d.end, 60)[1:].tolist()
    pilot = d.document | {"run": {"times": times, "realisations": 8, "seed": 1}}
    counts = ts.run(pilot, workers=1, progress=False).counts.sel(species=name)
    values = counts.sel(x=d.shape[0] - 1) if where else counts
    values = values.values.reshape(8, len(times), -1)
    values = values.sum(axis=2, keepdims=True) if summed else values
    until = d.pick(3, 15, None, None)
    if (summed or not d.shape or d.size > 12) and d.pick.chance(0.35):
        return "<=", int(np.median(values[:, :until].min(axis=(1, 2))))
    return ">=", max(int(np.median(values[:, :until].max(axis=(1, 2)))), 1)


def threshold(d):
    name = d.pick("A", *d.species)
    summed, where = (bool(d.shape) and d.pick.chance(chance) for chance in (0.45, 0.3))
    sign, level = _level(d, name, summed, where and not summed)
    condition = {"when": f"sum({name}) {sign} {level}" if summed else f"{name} {sign} {level}"}
    condition |= {"where": f"ix == {d.shape[0] - 1}"} if where and not summed else {}
    use = d.pick("stop", "stop", "first_time", "event")
    if use == "stop":
        d.document["run"]["stop"] = condition
    elif use == "first_time":
        d.document["record"]["first_time"] = {"met": condition}
    else:
        d.add("crossings", 0, [0])["initial"] = 0
        reset = {"crossings": "crossings + 1", "A": round(d.size * d.pick(1, 0.5))}
        d.document["events"].append(condition | {"set": reset})


def passage(d):
    name = d.pick("A", *d.species)
    sign, level = _level(d, name, False, False)
    levels = d.pick([level], [1, 2]) if d.shape and sign == ">=" else [level]
    direction = "up" if sign == ">=" else "down"
    d.document["record"]["first_passage"] = {
        "species": name,
        "levels": levels,
        "direction": direction,
    }


def average(d):
    d.document["record"]["time_average"] = {"from": d.pick(0, 0.5, 0.9) * d.end}


def nothing(d):
    """Some shortcuts are at their boldest when nothing is watched."""


WATCHES = [threshold, threshold, threshold, passage, average, nothing, nothing, nothing]


def _draw(pick):
    d = Draft(pick)
    if d.shape:
        periodic = min(d.shape) > 2 and pick.chance(0.3)
        d.document["lattice"] = {"shape": d.shape, "boundary": "periodic" if periodic else "closed"}
    d.add("A", d.size, [1])
    parts = [pick(*DYNAMICS), *(pick(*MOTIFS) for _ in range(pick.whole(0, 2)))]
    parts += [pick(*SPACE) for _ in range(pick.whole(0, 2) if d.shape else 0)]
    for part in dict.fromkeys(parts):
        part(d)
    d.document["run"] = {"times": [round(share * d.end, 4) for share in (pick(0.03, 0.2), 0.5, 1)]}
    d.document["record"] = {"counts": True}
    pilot = ts.load(d.document, {"run.max_events": MOST_EVENTS, "run.seed": 1})
    if ts.run(pilot, workers=1, progress=False).events.max() == MOST_EVENTS:
        raise ts.StudyError("it is too slow")
    (watch := pick(*WATCHES))(d)
    ts.load(d.document)
    names = [part.__name__.replace("_", " ") for part in dict.fromkeys([*parts, watch])]
    return d.document, f"{' × '.join(map(str, d.shape)) or 'mixed'}: {', '.join(names)}"


MOST_EVENTS = 500_000  # in an exact realisation


def hard_study(seed):
    """A document, and its features in words: the first with this seed that is quick and valid."""
    for attempt in range(100):
        with contextlib.suppress(ts.StudyError), warnings.catch_warnings(action="ignore"):
            return _draw(Chooser([seed, attempt]))
    raise AssertionError(f"every study of seed {seed} is refused")
