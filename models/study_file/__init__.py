"""From TOML, SBML or a dict, with overrides, to a Study."""
