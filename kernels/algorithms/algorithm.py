"""What the simulator needs to know of an algorithm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from thetasweep.kernels.core.state import State
from thetasweep.kernels.lifecycle import run_in_turn
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.kernels.native.structs import Struct

# For one batch: the struct that an algorithm's routines take, and the state of each run in it.
Memory = tuple[Struct, Sequence[State]]


@dataclass(frozen=True)
class Algorithm:
    name: str
    methods: tuple[str, ...]  # the values of `Run.method` that it serves
    allocate: Callable[[LoweredModel], Memory]
    step: Callable[[LoweredModel], Callable[..., int]]  # the routine that advances the runs
    # The routine that calls the step, given its address, until the batch's budget is spent.
    loop: Callable[[Any, int], int] = run_in_turn
    # Decided by the model alone: never by what is recorded, or by a batch.
    fits: Callable[[LoweredModel], bool] = lambda model: True
    width: int = 1  # the runs that it takes for the price of one
    untouched_bytes: Callable[[LoweredModel], int] = lambda model: 0  # allocated, and likely unused
