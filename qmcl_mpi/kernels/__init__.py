"""Stencil embeddings, feature scaling, Gaussian blocks and their bandwidths."""
