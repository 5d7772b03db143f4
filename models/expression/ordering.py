"""The order in which named expressions can be evaluated."""

from collections.abc import Collection, Iterable, Mapping

from thetasweep.models.errors import StudyError


def in_order(reads: Mapping[str, Collection[str]], roots: Iterable[str] | None = None) -> list[str]:
    """The `roots` (by default every key) and all the keys that they read, dependencies first.

    Names that are not keys are passed over. The order is the same in every process.
    """
    done: dict[str, None] = {}
    path: dict[str, None] = {}
    pending = [iter(reads if roots is None else sorted(roots))]
    while pending:
        name = next(pending[-1], None)
        if name is None:
            pending.pop()
            if path:
                done[path.popitem()[0]] = None
        elif name in path:
            circle = [*list(path)[list(path).index(name) :], name]
            steps = circle if len(circle) < 10 else [*circle[:5], "...", *circle[-2:]]
            raise StudyError(f"{name!r} is defined in terms of itself: {' -> '.join(steps)}")
        elif name in reads and name not in done:
            path[name] = None
            pending.append(iter(sorted(reads[name])))
    return list(done)
