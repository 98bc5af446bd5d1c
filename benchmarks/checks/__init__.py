"""A module for each benchmark. Its `measure` takes the `Options` and yields figures.

The first line of its docstring is its title on the page of figures, and the rest its method.
"""
