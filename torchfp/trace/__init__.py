"""The only code that watches torch: it records a user's function as a graph, and rewrites and replays that."""
