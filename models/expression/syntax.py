"""How operators are written, and how tightly each binds."""

OR, AND, NOT, COMPARE, ADD, MULTIPLY, NEGATE, POWER, ATOM = range(9)
INFIX = {
    "or": ("or", OR),
    "and": ("and", AND),
    "<": ("lt", COMPARE),
    "<=": ("le", COMPARE),
    ">": ("gt", COMPARE),
    ">=": ("ge", COMPARE),
    "==": ("eq", COMPARE),
    "!=": ("ne", COMPARE),
    "+": ("add", ADD),
    "-": ("sub", ADD),
    "*": ("mul", MULTIPLY),
    "/": ("div", MULTIPLY),
    "%": ("mod", MULTIPLY),
    "^": ("pow", POWER),
}
SYMBOLS = {function: (symbol, level) for symbol, (function, level) in INFIX.items()}
KEYWORDS = ("and", "or", "not", "inf")
