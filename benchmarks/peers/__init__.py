"""Other solvers, each with its best ordinary settings."""
