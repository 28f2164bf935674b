"""Training inside the user's own time loop, on the user's own ranks.

The solver calls `Trainer.tendency` once in each step. It is never restarted or differentiated. The modules follow the
order of the work:

- `setting`: the problem, the ranks and the true trajectories, from a config.
- `loop`: turns the solver's calls inside out, so that all other code can simply ask for the next step.
- `truth`, `cells`: this rank's box of the true trajectories, and of the grid.
- `following`: nudges the solver along a true trajectory.
- `probing`: checks the solver, and identifies its response to a small change.
- `learning`: descent on the gaps that are left, back through that response.
- `judging`: the forecasts and the long runs of the verdict.

`recorder` writes the true trajectories, from the loop of a fine run.
"""
