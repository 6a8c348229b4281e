"""The parts of `corpus.py`, which compares two versions of torchfp on the same works."""
