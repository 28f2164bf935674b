"""Trajectory files from other programs: what they hold, and how to read it as (trajectory, time, x, ...)."""
