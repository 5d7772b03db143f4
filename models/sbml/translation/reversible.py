"""A reversible law as its forward and backward terms, found from its form and never its value."""

from collections.abc import Set

from thetasweep.models.expression.functions import COMPARISONS
from thetasweep.models.expression.nodes import Call, Expression, Name, Number, names
from thetasweep.models.sbml.algebra import ZERO, Product, add, call, signed_terms
from thetasweep.models.sbml.translation.parameters import Parameters

Terms = tuple[list[Product], list[Product]]  # forward and backward

_NEVER_NEGATIVE = {*COMPARISONS, "and", "or", "not", "exp", "abs", "sqrt"}
_KEEP_SIGN = {"add", "min", "max", "mod", "floor", "ceil", "tanh"}


class _Ambiguous(Exception):
    """A product has more than one factor that could be the difference of two directions."""


class Splitter:
    """Takes a difference for two directions only if what it subtracts reads what is made.

    So in `kf * A * (total - B) - kr * B` the inner difference stays whole.
    """

    def __init__(self, parameters: Parameters, species: Set[str]) -> None:
        self._parameters, self._species = parameters, species

    def __call__(
        self, law: Expression, used: Set[str], made: Set[str]
    ) -> tuple[Expression, Expression] | None:
        """`used` and `made` are the species that a forward firing lowers and raises.

        None means that the law might turn negative, and yet its form shows no two directions.
        """
        try:
            if terms := self._sum(law, used, made):
                return _total(terms[0]), _total(terms[1])
        except _Ambiguous:
            return None
        return (law, ZERO) if self._never_negative(law) else None

    def _sum(self, expression: Expression, used: Set[str], made: Set[str]) -> Terms | None:
        plus, minus = signed_terms(expression)
        look_inside = (used and made) or not (plus and minus)
        forward: list[Product] = []
        backward: list[Product] = []
        for term in plus:
            inner = self._product(term, used, made) if look_inside else None
            forward += inner[0] if inner else [Product.of(term)]
            backward += inner[1] if inner else []
        for term in minus:
            inner = self._product(term, made, used) if look_inside else None
            if not (inner or _reads(term, made)):
                return None
            backward += inner[0] if inner else [Product.of(term)]
            forward += inner[1] if inner else []
        if backward and (not forward or _reads(expression, used)):
            return forward, backward
        return None

    def _product(self, term: Expression, used: Set[str], made: Set[str]) -> Terms | None:
        product = Product.of(term)
        found = [
            (index, terms)
            for index, factor in enumerate(product.above)
            if not _is_falling(factor, product) and (terms := self._factor(factor, used, made))
        ]
        if len(found) > 1:
            raise _Ambiguous
        if not found:
            return None
        index, (forward, backward) = found[0]
        rest = Product(product.above[:index] + product.above[index + 1 :], product.below)
        return [rest * part for part in forward], [rest * part for part in backward]

    def _factor(self, factor: Expression, used: Set[str], made: Set[str]) -> Terms | None:
        match factor:
            case Call("add" | "sub" | "neg"):
                return self._sum(factor, used, made)
            case Call("if", (condition, *branches)):
                splits = [self._sum(branch, used, made) for branch in branches]
                if any(splits):
                    yes, no = (
                        split or ([Product.of(branch)], [])
                        for split, branch in zip(splits, branches, strict=True)
                    )
                    forward, backward = (
                        [Product.of(call("if", condition, _total(a), _total(b)))]
                        for a, b in zip(yes, no, strict=True)
                    )
                    return forward, backward
        return None

    def _never_negative(self, expression: Expression) -> bool:
        """A factor that reads only the time passes: a run stops if it goes below 0."""
        read = names(expression)
        if read.isdisjoint(self._species):
            known = read <= self._parameters.values.keys()
            return not (known and self._parameters.value(expression) < 0)
        match expression:
            case Call("mul" | "div"):
                product = Product.of(expression)
                factors = [f for f in product.above if not _is_falling(f, product)]
                return all(map(self._never_negative, (*factors, *product.below)))
            case Call("pow", (base, power)):
                even = isinstance(power, Number) and power.value % 2 == 0
                return even or self._never_negative(base)
            case Call("if", (_, *branches)):
                return all(map(self._never_negative, branches))
            case Call("max", arguments):
                return any(map(self._never_negative, arguments))
            case Call(function, arguments) if function in _KEEP_SIGN:
                return all(map(self._never_negative, arguments))
            case Call(function):
                return function in _NEVER_NEGATIVE
        return isinstance(expression, Name)


def _reads(expression: Expression, species: Set[str]) -> bool:
    """Whether it reads one of the species, if there are any."""
    return not species or not species.isdisjoint(names(expression))


def _is_falling(factor: Expression, product: Product) -> bool:
    """Whether this is the A - 1 of A (A - 1)."""
    match signed_terms(factor):
        case [term], [Number()]:
            read = [part for part in Product.of(term).above if isinstance(part, Name)]
            return bool(read) and all(part in product.above for part in read)
    return False


def _total(terms: list[Product]) -> Expression:
    return add(*(term.cancelled().expression() for term in terms))
