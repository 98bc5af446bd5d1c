"""The mathematics that only the default's moves use: arrays in, arrays out."""
