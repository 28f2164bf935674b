"""What every stage runs on: its ranks, inputs, lock and checkpoints."""
