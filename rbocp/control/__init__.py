"""Control laws and their exact integrals, on the whole mesh or through a cluster tree."""
