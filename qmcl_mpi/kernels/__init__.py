"""Feature scaling, Gaussian blocks and their bandwidths."""
