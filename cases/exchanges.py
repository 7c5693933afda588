"""Read a compiled program for exchanges between devices that could overlap a loop's."""

import functools
import re
from collections.abc import Iterator

_EXCHANGES = {"all-reduce", "all-gather", "collective-permute", "all-to-all"}


def overlaps(hlo: str) -> Iterator[tuple[str, str]]:
    """Each loop or branch that exchanges, with each later exchange that does not depend on it."""
    computations: dict[str, list[tuple[str, str, list[str]]]] = {}
    for header, body in re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", hlo, re.M | re.S):
        lines = re.findall(r"%(\S+) = .*? ([a-z-]+)\((.*)", body)
        computations[header] = [(a, b, re.findall(r"%([\w.-]+)", rest)) for a, b, rest in lines]

    @functools.cache
    def exchanges(computation: str) -> bool:
        lines = computations.get(computation, [])
        return any(kind in _EXCHANGES or any(map(exchanges, uses)) for _, kind, uses in lines)

    for lines in computations.values():
        loops: set[str] = set()
        awaited: dict[str, set[str]] = {}
        for name, kind, uses in lines:
            awaited[name] = set().union(*(awaited.get(each, ()) for each in uses))
            if (is_loop := any(map(exchanges, uses))) or kind in _EXCHANGES:
                yield from ((loop, name) for loop in loops - awaited[name])
            if is_loop:
                loops.add(name)
                awaited[name].add(name)
