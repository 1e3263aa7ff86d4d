"""The thesis's method, with its own steps and with long ones. Imports no other method."""
