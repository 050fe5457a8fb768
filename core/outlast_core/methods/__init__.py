"""The inner solvers that `analysis.method` chooses between."""
