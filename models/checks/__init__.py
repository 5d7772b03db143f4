"""Checks of a description: they refuse what has no meaning, and warn of likely mistakes."""
