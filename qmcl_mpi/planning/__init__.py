"""What a job will need, told before it starts."""
