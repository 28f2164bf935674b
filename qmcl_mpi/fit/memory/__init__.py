"""Refining a closure through its filter, so that the density operator remembers."""
