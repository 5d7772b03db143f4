"""From what people type or save to typed values."""
