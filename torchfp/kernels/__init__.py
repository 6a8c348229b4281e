"""The row loops: Numba on the CPU, tensor operations elsewhere. Arrays in, arrays out."""
