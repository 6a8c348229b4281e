"""The corpus. Each module's `works()` maps names to a `Work`, and uses only the documented names of torchfp."""

GROUPS = ("textbook", "equilibria", "generated", "sparse", "derivatives", "rows", "wide")
