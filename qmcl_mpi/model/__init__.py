"""The one model: features, weights from a density operator, experts, and the scatter to faces or cells."""
