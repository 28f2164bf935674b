"""The finite-volume solver that steps an equation, limits its closure and coarsens its solutions."""
