"""One matrix or vector from one file."""
