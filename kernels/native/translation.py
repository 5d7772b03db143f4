"""Translate a kernel's source into LLVM's code, in one pass over its syntax tree.

Numba supplies the types and what each operation does. Its own way from bytecode to those, which
must serve all of Python, takes several times as long. Kernels keep to less:

- The statements are assignment, `if`, `while`, `for` over a range, and the jumps.
- A variable exists after a branch only if each way has set it, to types that Numba can unify.
- A loop cannot widen a variable's type.
- A call of an `inline` function is translated in place.
"""

import ast
import functools
import linecache
import operator
from collections import ChainMap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numba.core import types

from thetasweep.kernels.native.instructions import Value, apply, cast, llvm_type, typed, unify

_BY_NODE = """Add:add Sub:sub Mult:mul Div:truediv FloorDiv:floordiv Mod:mod Pow:pow USub:neg
LShift:lshift RShift:rshift BitAnd:and_ BitOr:or_ BitXor:xor Invert:invert
Eq:eq NotEq:ne Lt:lt LtE:le Gt:gt GtE:ge"""
_OPERATOR_NAMES = dict(pair.split(":") for pair in _BY_NODE.split())
_OPERATORS = {getattr(ast, node): getattr(operator, f) for node, f in _OPERATOR_NAMES.items()}
Path = tuple[Any, dict[str, Any]]  # a block that has yet to jump on, and the variables at its end


class Range(NamedTuple):
    start: Any
    stop: Any
    step: Any


@functools.cache
def _definitions(text: str) -> dict[int, ast.FunctionDef]:
    """A module's functions, by their first lines."""
    found, bodies = {}, [ast.parse(text).body]
    for node in (node for body in bodies for node in body):
        if isinstance(node, ast.FunctionDef):
            found[(node.decorator_list[0] if node.decorator_list else node).lineno] = node
            bodies.append(node.body)
    return found


class Source:
    """A function with its text, which is read at once in case the file is replaced later."""

    def __init__(self, function: Any) -> None:
        self.function, self.name = function, f"{function.__module__}.{function.__name__}"
        self._lines = linecache.getlines(function.__code__.co_filename, function.__globals__)

    @functools.cached_property
    def tree(self) -> ast.FunctionDef:
        return _definitions("".join(self._lines))[self.function.__code__.co_firstlineno]

    def outer(self, name: str) -> Any:
        """What a name means that is not a local variable's."""
        function, code = self.function, self.function.__code__
        if name in code.co_varnames:
            raise NameError(f"{name} is not set on every way here, or has types that differ")
        if name in code.co_freevars:
            return function.__closure__[code.co_freevars.index(name)].cell_contents
        return ChainMap(function.__globals__, function.__builtins__)[name]


@Source
def _length(items: range) -> int:
    short = items.step - (1 if items.step > 0 else -1)
    return max((items.stop - items.start + short) // items.step, 0)


def translate(builder: Any, source: Source, arguments: Sequence[Any]) -> Any:
    """Write a function's body where the builder stands, and give its result."""
    names = zip((arg.arg for arg in source.tree.args.args), arguments, strict=True)
    body, caller = _Body(builder, source, dict(names)), builder.place
    builder.place = source.name  # for the message of a fault
    if body.run(source.tree.body):
        body.returns.append((builder.block, {"": None}))
    builder.place = caller
    return body.join(body.returns)[""]


class _Body:
    """An expression gives a Value, a tuple, or a Python object that is known when compiling."""

    def __init__(self, builder: Any, source: Source, names: dict[str, Any]) -> None:
        self.builder, self.source, self.names = builder, source, names
        self.returns: list[Path] = []
        self.jumps: dict[type, list[Path]] = {}  # the breaks and continues of the innermost loop

    def here(self) -> Path:
        return self.builder.block, dict(self.names)

    def fork(self, test: Value) -> tuple[Any, Any]:
        """Blocks for true and for false. The builder goes to the first."""
        yes, no = self.builder.append_basic_block(), self.builder.append_basic_block()
        self.builder.cbranch(test.ir, yes, no)
        self.builder.position_at_end(yes)
        return yes, no

    def join(self, paths: list[Path]) -> dict[str, Any]:
        """Go on from where paths meet. Gives the variables there."""
        if len(paths) == 1:
            self.builder.position_at_end(paths[0][0])
            return paths[0][1]
        blocks, after = [path[0] for path in paths], self.builder.append_basic_block()
        names: dict[str, Any] = {}
        for name in paths[0][1]:
            if all(name in known for _, known in paths):
                merged = self.merge(blocks, [known[name] for _, known in paths], after)
                names |= {} if merged is NotImplemented else {name: merged}
        for block in blocks:
            self.builder.position_at_end(block)
            self.builder.branch(after)
        self.builder.position_at_end(after)
        return names

    def merge(self, blocks: list[Any], values: Sequence[Any], after: Any) -> Any:
        first = values[0]
        if all(value is first for value in values):
            return first
        if isinstance(first, tuple):
            items = [self.merge(blocks, column, after) for column in zip(*values, strict=True)]
            return NotImplemented if NotImplemented in items else tuple.__new__(type(first), items)
        if not (kind := unify(*(value.type for value in values))):
            return NotImplemented
        self.builder.position_at_end(after)
        merged = Value(self.builder.phi(llvm_type(kind)), kind)
        for block, value in zip(blocks, values, strict=True):
            self.builder.position_at_end(block)
            merged.ir.add_incoming(cast(self.builder, value, kind), block)
        return merged

    def run(self, statements: list[ast.stmt]) -> bool:
        """Returns whether their end can be reached."""
        for node in statements:
            try:
                if not self.statement(node):
                    return False
            except Exception as error:
                error.add_note(f"while compiling {self.source.name}, line {node.lineno}")
                raise
        return True

    def statement(self, node: ast.stmt) -> bool:
        match node:
            case ast.Assign(targets=targets):
                value = typed(self.value(node.value))
                for target in targets:
                    self.assign(target, value)
            case ast.AugAssign(target=target):
                place = self.place(target)
                value = self.operate(node.op, self.read(*place), self.value(node.value))
                self.write(*place, value)
            case ast.Expr():
                self.value(node.value)
            case ast.If():
                return self.branch(node)
            case ast.While(orelse=[]) | ast.For(orelse=[]):
                return self.loop(node)
            case ast.Return(value=result):
                value = None if result is None else typed(self.value(result))
                self.returns.append((self.builder.block, {"": value}))
                return False
            case ast.Break() | ast.Continue():
                self.jumps[type(node)].append(self.here())
                return False
            case _:
                raise SyntaxError(f"a kernel cannot hold {ast.unparse(node)}")
        return True

    def branch(self, node: ast.If) -> bool:
        before, ends = self.names, []
        blocks = self.fork(self.test(node.test))
        for block, body in zip(blocks, (node.body, node.orelse), strict=True):
            self.builder.position_at_end(block)
            self.names = dict(before)
            if self.run(body):
                ends.append(self.here())
        self.names = self.join(ends) if ends else {}
        return bool(ends)

    def loop(self, node: ast.While | ast.For) -> bool:
        items = self.value(node.iter) if isinstance(node, ast.For) else None
        if not isinstance(items, Range | None):
            raise TypeError("a kernel loops only over a range")
        builder, entry, head = self.builder, self.builder.block, self.builder.append_basic_block()
        builder.branch(head)
        builder.position_at_end(head)
        names = (n for n in ast.walk(node) if isinstance(n, ast.Name))
        stored = {name.id for name in names if isinstance(name.ctx, ast.Store)}
        carried = {name: self.carry(entry, x) for name, x in self.names.items() if name in stored}
        ends: list[Path] = []
        again: list[Path] = []
        outer, self.jumps = self.jumps, {ast.Break: ends, ast.Continue: again}
        self.names = self.names | carried
        if items and isinstance(node, ast.For):
            index, stop, step = self.carry(entry, items.start), items.stop.ir, items.step.ir
            short, beyond = (builder.icmp_signed(sign, index.ir, stop) for sign in "<>")
            test = builder.select(builder.icmp_signed(">", step, step.type(0)), short, beyond)
            ends.append((self.fork(Value(test, types.boolean))[1], dict(self.names)))
            self.assign(node.target, index)
        elif isinstance(node, ast.While) and getattr(node.test, "value", None) is not True:
            ends.append((self.fork(self.test(node.test))[1], dict(self.names)))
        if self.run(node.body):
            again.append(self.here())
        if again:
            last = self.join(again)
            for name, value in carried.items():
                self.hand_back(name, value, last[name])
            if items:
                index.ir.add_incoming(builder.add(index.ir, step, flags=["nsw"]), builder.block)
            builder.branch(head)
        self.names, self.jumps = self.join(ends) if ends else {}, outer
        return bool(ends)

    def carry(self, entry: Any, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple.__new__(type(value), [self.carry(entry, item) for item in value])
        carried = Value(self.builder.phi(value.ir.type), value.type)
        carried.ir.add_incoming(value.ir, entry)
        return carried

    def hand_back(self, name: str, carried: Any, value: Any) -> None:
        if isinstance(carried, tuple):
            for pair in zip(carried, value, strict=True):
                self.hand_back(name, *pair)
        elif unify(carried.type, value.type) == carried.type:
            carried.ir.add_incoming(cast(self.builder, value, carried.type), self.builder.block)
        else:
            raise TypeError(f"{name} enters a loop as {carried.type}, and becomes {value.type}")

    def place(self, node: ast.expr) -> tuple[Any, Any]:
        """What holds a variable, a field or an item, and its name or index there."""
        match node:
            case ast.Attribute():
                return self.value(node.value), node.attr
            case ast.Subscript():
                return self.value(node.value), self.value(node.slice)
        return None, node.id  # type: ignore[attr-defined]

    def read(self, owner: Any, key: Any) -> Any:
        if owner is None:
            return self.names[key] if key in self.names else self.source.outer(key)
        if isinstance(key, str):
            is_struct = isinstance(owner, Value)
            return owner.type.read(self.builder, owner, key) if is_struct else getattr(owner, key)
        if isinstance(owner, tuple) and isinstance(key, int):
            return owner[key]
        return apply(self.builder, operator.getitem, owner, key)

    def write(self, owner: Any, key: Any, value: Any) -> None:
        if owner is None:
            self.names[key] = value
        elif isinstance(key, str):
            owner.type.write(self.builder, owner, key, value)
        else:
            apply(self.builder, operator.setitem, owner, key, value)

    def assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for pair in zip(target.elts, value, strict=True):
                self.assign(*pair)
        else:
            self.write(*self.place(target), value)

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name() | ast.Attribute() | ast.Subscript():
                return self.read(*self.place(node))
            case ast.Constant():
                return node.value
            case ast.Tuple():
                return tuple(map(self.value, node.elts))
            case ast.BinOp():
                return self.operate(node.op, self.value(node.left), self.value(node.right))
            case ast.Call(keywords=[]):
                return self.call(self.value(node.func), *map(self.value, node.args))
            case ast.UnaryOp(op=ast.Not()):
                return Value(self.builder.not_(self.test(node.operand).ir), types.boolean)
            case ast.UnaryOp():
                return self.operate(node.op, self.value(node.operand))
            case ast.Compare():
                return self.compare(self.value(node.left), node.ops, node.comparators)
            case ast.BoolOp():
                return self.either(node.op, node.values, self.value)
            case ast.IfExp(test=test, body=yes, orelse=no):
                return self.choose(self.test(test), lambda: self.value(yes), lambda: self.value(no))
        raise SyntaxError(f"a kernel cannot hold {ast.unparse(node)}")

    def test(self, node: ast.expr) -> Value:
        if isinstance(node, ast.BoolOp):
            return self.either(node.op, node.values, self.test)
        return self.truth(self.value(node))

    def truth(self, value: Any) -> Value:
        return Value(cast(self.builder, typed(value), types.boolean), types.boolean)

    def choose(self, test: Value, *ways: Callable[[], Any]) -> Any:
        ends = []
        for block, way in zip(self.fork(test), ways, strict=True):
            self.builder.position_at_end(block)
            value = typed(way())
            ends.append((self.builder.block, {"": value}))
        return self.join(ends)[""]

    def either(self, op: ast.boolop, nodes: list[ast.expr], find: Callable[..., Any]) -> Any:
        first = find(nodes[0])
        ways = [lambda: self.either(op, nodes[1:], find), lambda: first]
        if len(nodes) == 1:
            return first
        return self.choose(self.truth(first), *(ways if isinstance(op, ast.And) else ways[::-1]))

    def compare(self, left: Any, ops: list[ast.cmpop], nodes: list[ast.expr]) -> Any:
        right, builder = self.value(nodes[0]), self.builder
        if isinstance(ops[0], ast.In):
            tests = (apply(builder, operator.eq, left, item).ir for item in right)
            first = Value(functools.reduce(builder.or_, tests), types.boolean)
        else:
            first = apply(builder, _OPERATORS[type(ops[0])], left, right)
        if len(ops) == 1:
            return first
        return self.choose(first, lambda: self.compare(right, ops[1:], nodes[1:]), lambda: first)

    def operate(self, op: ast.AST, *operands: Any) -> Any:
        function = _OPERATORS[type(op)]
        if not any(isinstance(operand, Value) for operand in operands):
            return function(*operands)
        if function is operator.pow and type(operands[1]) is int and operands[1] == 2:
            function, operands = operator.mul, operands[:1] * 2
        return apply(self.builder, function, *operands)

    def call(self, function: Any, *given: Any) -> Any:
        builder, arguments = self.builder, typed(given)
        if isinstance(function, Source):
            return translate(builder, function, arguments)
        if function is len and isinstance(given[0], Range):
            return translate(builder, _length, arguments)
        if function is range:
            if not all(unify(end.type, types.int64) == types.int64 for end in arguments):
                raise TypeError("a range takes signed whole numbers")
            ends = [Value(cast(builder, end, types.int64), types.int64) for end in arguments]
            return typed(Range(*(0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]))
        return apply(builder, function, *arguments)
