"""Upper bounds on the rates, and the structures that hold them."""
