"""Modelled on an H100.

These are not timings. Each run is made on the CPU [in an accelerator's form](speed.md#what-a-gpu-would-run), which
counts the turns of every loop, and its programs are compiled for an H100. A fused kernel takes the time that XLA's cost
model gives it, and any other its bytes at 3.35 TB/s. A launch adds 2.5 µs, a wait of the host 20 µs, and the link to
the host carries 20 GB/s. The work inside cuSOLVER, cuBLAS and sorts is left out, so the times are lower estimates. The
tasks are the valleys of `jemto bench`, with D = 10. The papers' methods have K = 10,000, N = 50 and D = 50 in float32,
where one read and write of the populations takes 0.06 ms. A step of the descents counts as a generation.
`JEMTO_GPU_COMPILER` must name a folder from `scripts/install-gpu-compiler`.
"""

from collections.abc import Iterator

from benchmarks.accelerator import h100
from benchmarks.figures import Figure, Options


def measure(options: Options) -> Iterator[Figure]:
    card = h100.virtual_device()
    from benchmarks.accelerator import figures

    return figures.all_of_them(card)
