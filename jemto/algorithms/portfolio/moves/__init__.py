"""The default method's searches, one to a file."""
