"""Each way of turning a bath into a generator to integrate."""
