"""The closure: training, the field of density operators, conditioning and measurement."""
