"""What the closure is compared with."""
