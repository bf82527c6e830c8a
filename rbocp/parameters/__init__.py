"""The parameter box, its samples, and the coefficient functions θ(μ)."""
