"""How well a closure from data gives the outputs of held-out snapshots."""
