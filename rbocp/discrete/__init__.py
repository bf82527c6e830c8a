"""The finite element problem as plain arrays: its space, its solutions, and Newton's method."""
