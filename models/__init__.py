"""Studies as frozen dataclasses, and the readers that make them."""
