"""Modelled on an H100, in brief.

The main figures of [the above](#modelled-on-an-h100), which `.ci/run` holds.
"""

from collections.abc import Iterator

from benchmarks.accelerator import h100
from benchmarks.figures import Figure, Options


def measure(options: Options) -> Iterator[Figure]:
    card = h100.virtual_device()
    from benchmarks.accelerator import figures

    return figures.main_ones(card)
