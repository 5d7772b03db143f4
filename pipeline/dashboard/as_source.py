"""Functions that reach a Dask scheduler or worker as source text.

Pickled by name, a function needs thetasweep where it arrives. Pickled by value, it is bytecode,
which crashes another minor version of Python. A scheduler unpickles even the tasks that it only
passes on. A function that is sent as text must import all that it uses, and read no global.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

FUNCTION = "(exec(source, globals()) or globals()[name])"


def as_call(function: Callable[..., Any], *arguments: Any) -> tuple[Any, ...]:
    """A function and its arguments, for `submit`. Only the worker compiles the text."""
    return eval, f"{FUNCTION}(*arguments)", {**_names(function)}, {"arguments": list(arguments)}


@dataclass(frozen=True)
class AsFunction:
    """Is unpickled as the function, for `run_on_scheduler`."""

    function: Callable[..., Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return eval, (FUNCTION, _names(self.function))


@functools.cache
def _names(function: Callable[..., Any]) -> dict[str, str]:
    source = f"from __future__ import annotations\n{inspect.getsource(function)}"
    return {"source": source, "name": function.__name__}
