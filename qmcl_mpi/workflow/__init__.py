"""The stages, their settings, and the checkpoints that let them go on after a stop."""
