"""The expression language."""

# Studies that were pickled by earlier releases look for them here.
from thetasweep.models.expression.nodes import Call, Name, Number, SiteArray

__all__ = ["Call", "Name", "Number", "SiteArray"]
