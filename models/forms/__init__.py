"""A study written out: as the JSON in a store, or as a study file."""
