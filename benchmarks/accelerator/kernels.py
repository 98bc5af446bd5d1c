"""The kernels and the waits of a program that XLA has compiled for a GPU, read from its text."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from benchmarks.accelerator import h100

# fmt: off
_NO_KERNEL = frozenset({
    "add-dependency", "after-all", "async-done", "async-start", "bitcast", "call", "conditional", "constant",
    "copy-done", "fusion-done", "get-tuple-element", "opt-barrier", "parameter", "tuple", "while",
})
# fmt: on
_READS_IN_PART = ("slice", "dynamic-slice", "gather")
_WRITTEN_OPERAND = {"dynamic-update-slice": 1, "scatter": -1}
_NAME = r"%[\w.-]+"


class Step(NamedTuple):
    """A kernel or a wait, which comes so many `times`, and each time moves some bytes and takes some seconds."""

    times: float
    is_wait: bool
    moved: int
    seconds: float
    text: str


class _Line(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    text: str

    def value(self, pattern: str) -> str | None:
        return (found := re.search(pattern, self.text)) and found[1]


def _bytes(shape: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sizes))) for bits, sizes in arrays)


class Program:
    """From `Compiled.as_text()`, with `h100.OPTIONS`."""

    def __init__(self, text: str) -> None:
        line = re.compile(rf"^\s*(?:ROOT )?({_NAME}) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:,.*)?$", re.MULTILINE)
        self._bodies = {
            name: [_Line(*own.groups()[:3], re.findall(_NAME, own[4]), own[0]) for own in line.finditer(body)]
            for name, body in re.findall(r"^(?:ENTRY )?(%\S+) .*? \{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
        }
        self._entry = re.search(r"^ENTRY (%\S+)", text, re.MULTILINE)[1]

    def steps(self, calls: int, counts: Sequence[int]) -> Iterator[Step]:
        """Of so many calls, in which the bodies that `loops.Numbered` knows have run so often."""
        yield Step(calls, True, 0, h100.WAIT, "the call")
        yield from self._within(self._entry, calls, counts)

    def _within(self, body: str, times: float, counts: Sequence[int]) -> Iterator[Step]:
        shapes = {line.name: line.shape for line in self._bodies[body]}
        for line in self._bodies[body]:
            if line.kind in _NO_KERNEL:
                inner, waits = _inner(line, times, counts)
                yield from [Step(waits, True, 0, h100.WAIT, line.text)] * bool(waits)
                for name, often in inner:
                    yield from self._within(name, often, counts)
                continue
            fused, modelled = line.value(rf"calls=({_NAME})"), line.value(r'"exec_time_us":([\d.e+-]+)')
            moved = _bytes(line.shape) + (self._read(fused) if fused else sum(_bytes(shapes[o]) for o in line.operands))
            seconds = moved / h100.BANDWIDTH if modelled is None else float(modelled) * 1e-6
            yield Step(times, False, max(moved, 0), h100.LAUNCH + seconds, line.text)

    def _read(self, fusion: str) -> int:
        """The bytes of its operands. Of one that it changes in place, only that part is read, and written."""
        lines, total = self._bodies[fusion], 0
        sizes = {line.name: _bytes(line.shape) for line in lines}
        for name in (line.name for line in lines if line.kind == "parameter"):
            uses = [line for line in lines if name in line.operands]
            if uses and all(use.kind in _WRITTEN_OPERAND and use.operands[0] == name for use in uses):
                total += sum(sizes[use.operands[_WRITTEN_OPERAND[use.kind]]] for use in uses) - sizes[name]
            else:
                total += min(sum(sizes[use.name if use.kind in _READS_IN_PART else name] for use in uses), sizes[name])
        return total


def _inner(line: _Line, times: float, counts: Sequence[int]) -> tuple[list[tuple[str, float]], float]:
    """The bodies that a line runs, each with how often, and the host's waits for it."""
    if line.kind not in ("while", "conditional"):
        called = line.value(rf"(?:to_apply|calls)=({_NAME})") if line.kind in ("call", "async-start") else None
        return [(called, times)] * bool(called), 0
    if trips := line.value(r'known_trip_count":\{"n":"(\d+)'):
        return [(line.value(rf"body=({_NAME})"), times * int(trips))], 0
    if (number := line.value(r'op_name="[^"]*choice(\d+)/(?:while|cond)"')) is None:
        raise ValueError(f"a loop or a branch has not been counted: {line.text[-300:]}")
    if line.kind == "conditional":
        branches = re.findall(_NAME, line.value(r"branch_computations=\{(.*?)\}"))
        return list(zip(branches, counts[int(number) :], strict=False)), times
    turns = counts[int(number)]
    body, test = (line.value(rf"{part}=({_NAME})") for part in ("body", "condition"))
    return [(body, turns), (test, times + turns)], times + turns
