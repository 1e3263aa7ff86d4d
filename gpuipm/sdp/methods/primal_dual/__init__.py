"""Methods that carry X and S together. Imports no other method."""
