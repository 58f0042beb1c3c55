"""Steps of stochastic equations."""
