"""The methods that solve each task alone."""
