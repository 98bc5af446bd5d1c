"""A model of whole runs on an H100, from the programs that XLA compiles for one. Nothing is run or timed there."""
