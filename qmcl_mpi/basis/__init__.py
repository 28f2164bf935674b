"""Pivoted Cholesky, bistochastic normalisation and eigensolvers: the only importer of PETSc and SLEPc."""
