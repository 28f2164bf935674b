"""A file as real fields on an even grid, at even times. Nothing ambiguous is guessed, or left out unsaid."""
