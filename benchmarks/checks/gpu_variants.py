"""Every method for a GPU.

As [above](#compiled-for-a-gpu), in float32 and float64, for one seed and for eight.
"""

from collections.abc import Iterator

from benchmarks.checks import gpu
from benchmarks.figures import Figure, Options


def measure(options: Options) -> Iterator[Figure]:
    device = gpu.device()
    from jemto.algorithms import ALGORITHMS

    figures = gpu.compiled(device, dict.fromkeys([*ALGORITHMS, gpu.FITS], gpu.VARIANTS))
    return (figure for figure in figures if "wait" in figure.name)
