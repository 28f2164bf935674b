"""Equations, their grids, and the finite-volume solver that steps and coarsens them."""
