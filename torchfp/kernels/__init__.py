"""The inner loops: Numba on the CPU, tensor operations elsewhere. Only this package knows of Numba."""
