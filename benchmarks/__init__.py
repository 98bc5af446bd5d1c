"""The figures that guard jemto's quality, speed and memory. Run `python -m benchmarks --help`."""
