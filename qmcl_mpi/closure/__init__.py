"""The online stage: a model, its field of density operators, conditioning and measurement."""
