"""Training inside the user's own time loop, on the user's own ranks.

The solver calls `Trainer.tendency` once in each step. It is never restarted or differentiated. `session` has the whole
course of the work, and the other modules follow its order:

- `setting`: the problem, from a config.
- `loop`: turns the solver's calls inside out, so that all other code can simply ask for the next step.
- `truth`, `sample`, `cells`: this rank's box of the true trajectories, a sample of them, and its box of the grid.
- `following`: nudges the solver along a true trajectory.
- `probing`: checks the solver, and identifies its response to a small change.
- `nudged_run`: the run of training, of which some windows are kept.
- `replay`: the loss of a closure on those windows, and its gradient.
- `learning`: the rounds of descent.
- `judging`: the forecasts and the long runs of the verdict.

`recorder` writes the true trajectories, from the loop of a fine run.
"""
