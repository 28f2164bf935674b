"""The compiled evaluator gives what NumPy gives, and the same bits wherever a cell lies."""
