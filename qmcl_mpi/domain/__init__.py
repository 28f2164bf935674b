"""Grids, faces and stencils: all that a closure needs to know of space."""
