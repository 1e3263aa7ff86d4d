"""The interior point methods. Imports the top of `flow`, and not `crossover`."""
