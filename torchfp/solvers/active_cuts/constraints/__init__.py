"""The constraints as the search uses them: bounds, sets, and a working set of cuts."""
