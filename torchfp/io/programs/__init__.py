"""Linear and quadratic programs, from MPS files and from named arrays."""
