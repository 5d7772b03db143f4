"""What a study says, as frozen dataclasses. Each converts and validates only its own fields."""
