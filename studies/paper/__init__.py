"""The figures, table and claims of Spill, Maini and Byrne's paper on netting, reproduced."""

# What `thetasweep paper --only` takes, and the module of each.
STUDIES = {
    "birth-death": "birth_death",
    "first-passage": "first_passage",
    "fisher": "fisher",
    "min": "min_oscillations",
    "lattices": "lattices",
    "methods": "methods",
}
