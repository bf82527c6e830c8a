"""The reduced basis, and the optimal control problem projected onto it."""
