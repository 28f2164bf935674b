"""Evaluating a model on a box of cells, in NumPy or in C."""
