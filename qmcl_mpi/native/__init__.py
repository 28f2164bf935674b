"""The evaluator in C: its sources, their build, and their binding."""
