"""The problems. None is timed or judged here."""
