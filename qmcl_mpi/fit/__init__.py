"""The offline stage: from trajectories to the arrays of a closure."""
