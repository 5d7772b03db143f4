"""Three ways to draw a trial: from the tree, the particle list or the lookup table."""
