"""Delimited text: its layout, which we find, and its cells, which pandas parses."""
