"""Large ensembles of stochastic reaction and reaction-diffusion simulations."""
