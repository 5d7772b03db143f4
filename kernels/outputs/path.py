"""Every change of the recorded counts, in the first few realisations."""

from thetasweep.kernels.core.state import COUNT, State
from thetasweep.kernels.native.jit import routine_if


@routine_if(lambda tables: tables.path_steps)
def add_step(s: State) -> None:
    """Unless the counts are those of the last step."""
    recorded, counts, changed = s.tables.recorded, s.outputs.path_counts, s.steps == 0
    for index in range(len(recorded) if s.steps else 0):
        changed |= counts[s.path, s.steps - 1, index] != s.pools[recorded[index], COUNT]
    if changed and s.steps == s.tables.path_steps:
        s.batch.cut_paths = 1
    elif changed:
        s.outputs.path_time[s.path, s.steps] = s.time
        for index in range(len(recorded)):
            counts[s.path, s.steps, index] = s.pools[recorded[index], COUNT]
        s.steps += 1
