"""The memory that every algorithm shares, and the random streams."""
