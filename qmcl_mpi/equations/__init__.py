"""What an equation declares, and the equations that are shipped."""
