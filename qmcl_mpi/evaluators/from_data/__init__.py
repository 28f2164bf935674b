"""A closure that maps some variables of a user's files to others, with no equation."""
