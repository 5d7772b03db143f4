"""Reading what people type or save: numbers, equations, arrays, TOML and CSV."""
