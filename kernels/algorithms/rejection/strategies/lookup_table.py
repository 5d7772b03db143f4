"""The lookup table's strategy: a trial is one uniform draw of a row. `lookup_rows` cuts them."""

from thetasweep.kernels.algorithms.rejection.bounds.lookup_rows import (
    ACROSS,
    HOP_LAW,
    MEMO,
    UNDECIDED,
    gate_of,
    gate_pool,
    is_shut,
    unpack,
)
from thetasweep.kernels.algorithms.rejection.state import BLOCK, Rejection
from thetasweep.kernels.algorithms.rejection.strategies import trials
from thetasweep.kernels.algorithms.rejection.strategies.firing import fire
from thetasweep.kernels.algorithms.rejection.strategies.trials import is_out_of_range
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import (
    WIDTH,
    as_float,
    as_word,
    ceil,
    floor,
    load,
    ones_if,
    prefetch,
    store,
    truncate,
)
from thetasweep.kernels.process.netting import least
from thetasweep.kernels.process.rates import plain_product

BEYOND_CACHE = 2**14  # rows
_INVOLVED = -1  # a reason to leave the loop: the trial fires, by more than two changes


@on_demand
def prepare(s: Rejection) -> None:
    """Give each piece its rows. The pieces are in the same array, so it is filled from the end."""
    rows, row, per_unit = s.lookup.rows, s.lookup.size, 1.0 / s.lookup.unit
    for piece in range(s.lookup.pieces - 1, -1, -1):
        copies = ceil(s.lookup.piece_bounds[piece] * per_unit)
        word, factor = rows[piece, 0], as_word(as_float(rows[piece, 1]) * per_unit / copies)
        gate = gate_of(s, word, s.lookup.gated_ends[unpack(word)[2]])
        for _ in range(int(copies)):
            row -= 1
            rows[row, 0], rows[row, 1], s.lookup.gates[row] = word, factor, gate
    s.lookup.is_ready = 0


@routine
def draw_rows(s: Rejection) -> None:
    """Draw the rows of the whole block at once, so that their waits for memory overlap."""
    rows, found, pools = s.lookup.rows, s.lookup.found, s.pools
    stride, size = s.tables.species, s.lookup.size
    for at in range(0, BLOCK, WIDTH):
        position = load(s.block.picks, at) * size
        store(found, at, truncate(least(position, size - 1.0)))
        store(s.lookup.fractions, at, position - floor(position))
    s.lookup.is_ready = 1
    if s.lookup.shut_share:
        gates, drawn = s.lookup.gates, s.lookup.drawn_gates
        for trial in range(BLOCK):
            drawn[trial] = gates[found[trial]]
        for trial in range(BLOCK):
            prefetch(pools, (gate_pool(drawn[trial]), 0))
        for trial in range(BLOCK if size > BEYOND_CACHE else 0):
            prefetch(rows, (found[trial] & ~ones_if(is_shut(pools, drawn[trial])), 0))
    elif size > BEYOND_CACHE:
        for trial in range(BLOCK):
            prefetch(rows, (found[trial], 0))
        for trial in range(BLOCK):
            site, across, _ = unpack(rows[found[trial], 0])
            prefetch(pools, (site * stride, 0))
            prefetch(pools, (across * stride, 0))


@routine
def read_hop_law(s: Rejection, channel: int, site: int, across: int, index: int) -> float:
    s.far, program = across, s.tables.laws[channel]
    value = evaluate(s, program, site, s.time)
    if not 0 <= value < INF:
        fail(s, st.BAD_VALUE, program, site, value)
        return 0.0
    if index < MEMO:
        s.lookup.memo[channel, index] = value
    return value


@inline
def _hop_law(s: Rejection, channel: int, site: int, across: int, count: int, time: float) -> float:
    """A hop's law. If it reads only a count at each end, it is memoised by those two."""
    keys, stride, index = s.tables.memo_keys, s.tables.species, MEMO
    near, far = keys[channel, 0], keys[channel, 1]
    if far != NONE:
        index = s.pools[across * stride + far, COUNT]
        if near != NONE:
            index += s.pools[site * stride + near, COUNT] * (s.ceilings[far] + 1)
    value = s.lookup.memo[channel, index] if index < MEMO else -1.0
    if ones_if(value < 0) & count:
        s.time = time
        return read_hop_law(s, channel, site, across, index)
    return value


@on_demand
def run_trials(s: Rejection) -> int:
    """Run trials until one needs more than its counts changed, and return the reason."""
    if not s.lookup.is_ready:
        draw_rows(s)
    pools, channels, rows = s.pools, s.lookup.channels, s.lookup.rows
    found, stride = s.lookup.found, s.tables.species
    time, horizon, mean_wait = s.time, s.horizon, 1.0 / (s.lookup.unit * s.lookup.size)
    cursor, end, waits = s.block.cursor, trials.last_trial(s, BLOCK), s.block.waits
    fractions, gates, is_gated = s.lookup.fractions, s.lookup.drawn_gates, s.lookup.shut_share > 0
    reason, fired, site, across, channel = trials.USED, 0, 0, 0, 0
    while cursor < end:
        then = time + waits[cursor] * mean_wait
        if then > horizon:
            reason = trials.HORIZON
            break
        row, time, cursor = found[cursor], then, cursor + 1
        if is_gated and is_shut(pools, gates[cursor - 1]):
            continue
        (site, across, channel), factor = unpack(rows[row, 0]), as_float(rows[row, 1])
        fraction = fractions[cursor - 1]
        if channels[channel, tb.GENERAL] == UNDECIDED:
            s.trial.entry = site * len(channels) + channel
            s.trial.leftover = fraction / factor * s.scale
            reason = trials.UNDECIDED
            break
        here, there = site * stride, across * stride
        a = pools[here + channels[channel, tb.READ_1], COUNT]
        b = pools[there + channels[channel, tb.READ_2], COUNT]
        if channels[channel, tb.GENERAL] == HOP_LAW:
            factor *= _hop_law(s, channel, site, across, a, time)
            if s.failure:
                break
        fires = ones_if(fraction < factor * plain_product(channels, channel, a, b))
        if fires & channels[channel, tb.INVOLVED]:
            reason = _INVOLVED
            break
        source = here + channels[channel, tb.CHANGE_1]
        gainer = here + ((there - here) & channels[channel, ACROSS])
        target = gainer + channels[channel, tb.CHANGE_2]
        a = pools[source, COUNT] + (channels[channel, tb.DELTA_1] & fires & ~pools[source, HELD])
        b = pools[target, COUNT] + (channels[channel, tb.DELTA_2] & fires & ~pools[target, HELD])
        pools[target, COUNT], pools[source, COUNT] = b, a  # if they are one pool, `a` is right
        fired -= fires
        if is_out_of_range(pools, source, a) or is_out_of_range(pools, target, b):
            s.trial.source, s.trial.target, reason = source, target, trials.OUT_OF_RANGE
            break
    s.time, s.block.cursor, s.events = time, cursor, s.events + fired
    if reason == _INVOLVED:
        fire(s, channel, site, across if channels[channel, ACROSS] else site, 1)
        return trials.USED
    return reason
