"""The methods that transfer between tasks, one to a file."""
