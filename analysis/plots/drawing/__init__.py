"""Drawing labelled arrays as panels, maps, networks and movies."""
