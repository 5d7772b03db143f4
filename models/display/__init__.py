"""How studies and their parts show in a terminal and in a notebook."""
