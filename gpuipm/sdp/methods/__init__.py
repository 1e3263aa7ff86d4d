"""One folder a method, and what they share. Imports `equations` and what is below it."""
