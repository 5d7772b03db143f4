"""Every change of the recorded counts, in the first few realisations."""

from thetasweep.kernels.core.state import COUNT, State
from thetasweep.kernels.native.jit import on_demand


@on_demand
def add_step(s: State) -> None:
    """Unless the counts are those of the last step."""
    recorded, counts, changed = s.tables.recorded, s.outputs.path_counts, s.path_length == 0
    for index in range(len(recorded) if s.path_length else 0):
        changed |= counts[s.path, s.path_length - 1, index] != s.pools[recorded[index], COUNT]
    if changed and s.path_length == s.tables.path_steps:
        s.batch.cut_paths = 1
    elif changed:
        s.outputs.path_time[s.path, s.path_length] = s.time
        for index in range(len(recorded)):
            counts[s.path, s.path_length, index] = s.pools[recorded[index], COUNT]
        s.path_length += 1
