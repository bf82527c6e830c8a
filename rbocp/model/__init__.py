"""What users hold: the reduced model and its solutions, and the files that they are saved in."""
