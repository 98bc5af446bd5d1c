"""The default with several objectives.

Each generation has two parts. The search for one objective, with all its moves, follows an `aims.Aim`: a single
cost that stands for a part of the front. The other rows are children of the population and the archive.
"""
