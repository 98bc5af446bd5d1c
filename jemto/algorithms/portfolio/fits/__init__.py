"""The default method's form for traced fits: whole descents in one kernel, and a search that decides where they start."""
