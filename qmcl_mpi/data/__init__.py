"""What training draws on: windows of trajectories, or tiles of inputs and outputs."""
