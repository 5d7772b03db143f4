"""Statistics and figures of a result dataset."""
