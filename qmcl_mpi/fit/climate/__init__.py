"""Calibrating a trained closure on the statistics of long runs."""
