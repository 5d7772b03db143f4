"""The names, dimensions and labels of a result."""
