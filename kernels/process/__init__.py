"""The jump process that every algorithm samples: rates, netting, starts, events and ends."""
