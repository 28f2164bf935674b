"""Choosing a closure's settings: the spaces of candidates, and the order in which they are tried."""
