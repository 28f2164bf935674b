"""A trained closure inside a solver that the user already has."""
