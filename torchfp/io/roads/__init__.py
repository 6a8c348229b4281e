"""Road networks and their TNTP files."""
