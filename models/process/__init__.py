"""What a description means: the stochastic process that every simulator must sample."""
