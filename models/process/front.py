"""What `wave_speed` measures: the advance of one front along x, into empty space.

The level at an ix is the mean count of its sites, over `behind`. It is NaN where there are none,
and that is an end. The front's goal is the end that it faces, or the middle of the gap between it
and another front. Its line is the levels from the goal backwards, so it begins with empty space.

The front advances by the mass that the line gains, up to a rear that lies well behind it. That is
the far end of the line, or else the middle of the population. It never moves back, so a gap that
closes further behind adds nothing.
"""

# The excess of copies that shows a population, and the lack that shows a gap, beyond one ix's.
POPULATION, GAP = 5.0, 15.0
EMPTY = 0.02  # the highest mean level in the further half of the room ahead
FULL = 0.2  # how far from 1 the mean level in the further half of the way to the rear may be,
DEVIATIONS = 6.0  # beyond so many standard deviations of a Poisson count
