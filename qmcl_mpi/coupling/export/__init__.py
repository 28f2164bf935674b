"""A trained closure as a folder of sources and weights, for solvers in C and Fortran."""
