"""The files of a store: their names, their bytes, and how they are read."""
