"""The default method on traced fits: whole descents in one kernel, and a search that decides where they start."""
