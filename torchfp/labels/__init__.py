"""The labels of pandas objects and the names in files: when they agree, and how they order the data."""
