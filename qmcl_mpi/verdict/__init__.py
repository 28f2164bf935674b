"""Whether a closure is worth using: its forecasts, a long free run, its rivals, and the judgement in words."""
