"""The rule of `models.process.front` in plain Python, which the kernels are tested against."""

import math

import numpy as np

from thetasweep.models.process.front import DEVIATIONS, EMPTY, FULL, GAP, POPULATION


class Front:
    """Follows one realisation's front. The species may be in `sites`, and is not held in `free`."""

    def __init__(self, sites: np.ndarray, free: np.ndarray, wraps: bool) -> None:
        across = sites.reshape(len(sites), -1).sum(axis=1)
        self.free, self.wraps, self.across = free, wraps, across[across > 0].mean()
        self.course: np.ndarray | None = None  # the ix of each place on the line, once it is chosen
        self.has_met = False
        self.rear, self.mass = 0, math.nan  # the mass is that of the last recorded time, or NaN

    def advance(self, counts: np.ndarray, behind: float) -> float:
        """How many sites the front has moved since the last call, or NaN if either had no front."""
        counted = self.free | (2 * counts >= behind)  # a site that is held empty is an end
        with np.errstate(invalid="ignore"):
            sums = [(a * counted).reshape(len(counts), -1).sum(axis=1) for a in (counts, 1)]
            profile = sums[0] / (sums[1] * behind)
        course = self.choose(profile) if self.course is None else self.course
        line = profile[course]
        line = line[np.isnan(line).cumsum() == 0]
        copies, before, self.mass = behind * self.across, self.mass, math.nan
        enough = 1 + GAP / copies
        front, is_found = stretch(line - 0.5, 1 + POPULATION / copies)
        if self.has_met or not is_found:
            return math.nan
        if front // 2 < enough or line[: front // 2].sum() > EMPTY * (front // 2):
            self.has_met = self.course is not None
            return math.nan

        def is_full(rear: int) -> bool:
            part = line[(front + rear) // 2 : rear]
            allowed = FULL * len(part) + DEVIATIONS * math.sqrt(len(part) / copies)
            return front < rear and abs(part.sum() - len(part)) <= allowed

        width, has_gap = stretch(0.25 - line[front:], enough)
        is_same = self.rear <= (front + width if has_gap else len(line)) and is_full(self.rear)
        advance = line[: self.rear].sum() - before if is_same else math.nan
        rear = len(line) if front + width == len(line) else front + (width + 1) // 2
        self.course, self.rear = course, min(rear, self.rear) if front < self.rear else rear
        if is_full(self.rear):
            self.mass = line[: self.rear].sum()
        return float(advance)

    def choose(self, profile: np.ndarray) -> np.ndarray:
        """The ix along the line of the front with most room. A tie goes to one that faces up x."""
        size, most, course = len(profile), 0, np.empty(0, int)

        def walk(start: int, way: int) -> np.ndarray:
            steps = start + way * np.arange(size)
            return steps % size if self.wraps else steps[(steps >= 0) & (steps < size)]

        for way in (1, -1):
            for ix in np.flatnonzero(profile >= 0.5).tolist():
                ahead = np.append(profile[walk(ix + way, way)], math.nan)
                gap = int((ahead < 0.5).argmin())
                if (room := gap if math.isnan(ahead[gap]) else gap // 2) > most:
                    most, course = room, walk(ix + way * room, -way)
        return course


def stretch(excess: np.ndarray, enough: float) -> tuple[int, bool]:
    """Where the first stretch begins whose excess adds up to enough, and whether there is one.

    If not, it is where one that runs off the end begins. This is Page's cumulative sum.
    """
    total, first = 0.0, 0
    for place, more in enumerate(excess.tolist()):
        if (total := total + more) >= enough:
            return first, True
        if total <= 0:
            total, first = 0.0, place + 1
    return first, False
