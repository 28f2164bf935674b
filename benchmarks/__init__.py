"""Benchmarks behind the figures in docs/; `tools/bench` runs them."""
