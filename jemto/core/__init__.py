"""What every method stands on: the base class, its state, settings and starts."""
