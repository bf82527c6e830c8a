"""Terms that do not separate: exact at any μ from their values at points, and interpolated for a basis."""
