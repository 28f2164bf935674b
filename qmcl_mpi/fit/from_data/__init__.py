"""Fitting a closure to pairs of inputs and outputs, tile by tile."""
