"""Stored work: results, checkpoints, what they belong to, and migrations from earlier formats."""
