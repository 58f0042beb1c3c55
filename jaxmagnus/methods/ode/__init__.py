"""Steps of deterministic equations."""
