"""Refuse what has no meaning, and warn of what surprises."""
