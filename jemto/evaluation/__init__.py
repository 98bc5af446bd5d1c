"""Calling the user's functions: traced, on the host and in workers."""
