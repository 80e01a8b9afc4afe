"""Text such as `1.2 + sin(1.5*x1)` to a tree of operations. Nothing is ever executed."""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import pairwise, repeat
from typing import Any

from phenomig_cli.readers import limits
from phenomig_cli.readers.text import plain_minus, shown, suggestion

VARIABLES = ("x1", "x2", "x3", "t")
DENSITY = "density"


@dataclass(frozen=True, eq=False)
class Formula:
    """An operation on other formulas. A leaf's `data` is a number, a name, an axis or a table."""

    op: str
    args: tuple["Formula", ...] = ()
    data: Any = None

    def walk(self) -> list["Formula"]:
        """This node and all those below it."""
        nodes = [self]
        for node in nodes:
            nodes.extend(node.args)
        return nodes

    def variables(self) -> set[int]:
        return {node.data for node in self.walk() if node.op == "variable"}

    def names(self) -> list[str]:
        """Those that have not yet been given their meaning."""
        return list(dict.fromkeys(node.data for node in self.walk() if node.op == "name"))

    def rewritten(self, change: Callable[["Formula"], "Formula | None"]) -> "Formula":
        """With the topmost nodes for which `change` gives a formula replaced by that."""
        if (changed := change(self)) is not None:
            return changed
        return replace(self, args=tuple(map(Formula.rewritten, self.args, repeat(change))))


def constant(value: float) -> Formula:
    return Formula("constant", data=float(value))


def variable(index: int) -> Formula:
    return Formula("variable", data=index)


def apply(op: str, *args: Formula | float) -> Formula:
    return Formula(op, tuple(a if isinstance(a, Formula) else constant(a) for a in args))


CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Mod: "mod",
    ast.Pow: "power",
}
_UNARY = ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs", "floor")
FUNCTIONS = dict.fromkeys(_UNARY, 1) | {
    **dict.fromkeys(("min", "max", "mod", "atan2", "hypot"), 2),
    "where": 3,
}
_WITH_UNIT = re.compile(
    r"(?<![\w.])[0-9.]+ ?(?:[nuµμmc]m|microns?|px|pixels?|s|min|h|hours?|d|days?)\b"
)
_RESERVED = ("and", "or", "not", "for", "in")
# Python's other keywords, such as lambda, are ordinary names here. They are marked to be parsed.
_KEYWORDS = re.compile(rf"\b({'|'.join(sorted(set(keyword.kwlist) - set(_RESERVED)))})\b")
_MARK = "__keyword"
# For text that cannot be parsed: the first of these slips that it has, and its cure.
_CURES = (
    (r"\b(if|then|else)\b", "Write a choice as where(t > 6, 0.5, 1)."),
    (r"(?<![<>=!])=(?!=)", "Write == to compare."),
    (r"%\s*($|[)*/+])", "Write a percentage as a fraction, such as 0.5."),
    (
        "",
        f"Close every bracket, nest them less than the limit of {limits.EXPRESSION_DEPTH}, and "
        "write products with *, as in 2*x1. A name in it cannot have spaces.",
    ),
)
_TYPED = str.maketrans({"^": "**", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "²": "**2"})


def as_read(name: str) -> str:
    """A name as an expression holds it, whatever its capitals."""
    return unicodedata.normalize("NFKC", name.lower())


def density_of(cell_type: str) -> str:
    """An expression holds this as one name."""
    return f"{DENSITY}({cell_type})"


def is_density(name: str) -> bool:
    return name.partition("(")[0] == DENSITY


def is_name(text: str) -> bool:
    return text.isidentifier() and text.lower() not in _RESERVED


def parse_expression(text: str, parameters: Mapping[str, float] | None = None) -> Formula:
    """A field, in place and time. A name that means nothing is left as it is."""
    numbers = {as_read(name): value for name, value in (CONSTANTS | {**(parameters or {})}).items()}
    known = {name: constant(value) for name, value in numbers.items()}
    known |= {name: variable(index) for index, name in enumerate(VARIABLES)}
    return parse_syntax(text).rewritten(lambda node: known.get(node.data))


@lru_cache(maxsize=256)
def parse_syntax(text: str) -> Formula:
    """The operations, on names that have no meaning yet.

    Raises ValueError, with the cause and the fix, for anything that is not arithmetic.
    """
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise ValueError(
            f"the expression is longer than the limit of {limits.EXPRESSION_CHARACTERS:,} "
            "characters. Give the field as a file."
        )
    source = plain_minus(text).lower().translate(_TYPED)
    source = re.sub(r"\|\|?", " or ", re.sub(r"&&?", " and ", source))
    source = re.sub(r"(?<![\w.])0+(?=[0-9])", "", " ".join(source.split()))
    if unit := _WITH_UNIT.search(source):
        raise ValueError(
            f"an expression does not read units, as in {shown(unit[0])}. Write a bare number in "
            "the scenario's own `units`, or name it in `parameters`, with its unit."
        )
    try:
        if "#" in source:
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(_KEYWORDS.sub(rf"\1{_MARK}", source), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        cure = next(cure for slip, cure in _CURES if re.search(slip, source))
        raise ValueError(f"cannot read the expression {shown(text)}. {cure}") from None
    formula = _convert(tree.body, 0)
    if _size(formula, {}) > limits.EXPRESSION_NODES:
        raise ValueError("the expression exceeds the limit on size. Give the field as a file.")
    return formula


def _size(formula: Formula, known: dict[Formula, int]) -> int:
    """The formula's nodes when it is written out, as `a < b < c` then holds all of b twice."""
    if formula not in known:
        size = 1
        for argument in formula.args:
            size += _size(argument, known)
        known[formula] = size
    return known[formula]


def _convert(node: ast.expr, depth: int) -> Formula:
    """The formula for a node of Python's syntax tree, which lies `depth` operations deep."""
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if abs(value) > limits.MAGNITUDE:
                raise ValueError(f"a number exceeds the limit of {limits.MAGNITUDE:g}.")
            return constant(value)
        case ast.Name(id=name):
            return Formula("name", data=name.removesuffix(_MARK))
        case ast.UnaryOp(op=ast.UAdd() | ast.USub() | ast.Not() as sign):
            return _signed(sign, *_operands([node.operand], depth))
        case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
            return apply(_OPERATORS[type(operator)], *_operands([node.left, node.right], depth))
        case ast.Compare():
            terms = pairwise(_operands([node.left, *node.comparators], depth))
            return _fold("min", [_compare(op, *ab) for op, ab in zip(node.ops, terms, strict=True)])
        case ast.BoolOp():
            truths = [apply("less", 0, apply("abs", x)) for x in _operands(node.values, depth)]
            return _fold("min" if isinstance(node.op, ast.And) else "max", truths)
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            return _call(name, _operands(node.args, depth))
        case ast.Tuple():
            raise ValueError("the expression has a stray comma. Write a decimal comma as a point.")
    raise ValueError(
        "an expression holds only numbers, names, + - * / ^ %, comparisons, and/or/not and "
        f"the functions {', '.join(FUNCTIONS)}. Remove the rest."
    )


def _operands(nodes: list[ast.expr], depth: int) -> list[Formula]:
    # A list of operands becomes a chain of operations, as deep as it is long.
    deeper = depth + max(1, len(nodes) - 1)
    if deeper > limits.EXPRESSION_DEPTH:
        raise ValueError(
            f"the expression nests deeper than the limit of {limits.EXPRESSION_DEPTH} "
            "operations. Group long sums in brackets, or give the field as a file."
        )
    return list(map(_convert, nodes, [deeper] * len(nodes)))


def _signed(sign: ast.unaryop, operand: Formula) -> Formula:
    if isinstance(sign, ast.Not):
        return apply("equal", operand, 0)
    if isinstance(sign, ast.UAdd):
        return operand
    return constant(-operand.data) if operand.op == "constant" else apply("subtract", 0, operand)


def _fold(op: str, terms: list[Formula]) -> Formula:
    return reduce(lambda left, right: apply(op, left, right), terms)


def _compare(operator: ast.cmpop, left: Formula, right: Formula) -> Formula:
    match operator:
        case ast.Lt() | ast.LtE():
            return apply("less" if isinstance(operator, ast.Lt) else "at_most", left, right)
        case ast.Gt() | ast.GtE():
            return apply("less" if isinstance(operator, ast.Gt) else "at_most", right, left)
        case ast.Eq():
            return apply("equal", left, right)
        case ast.NotEq():
            return apply("subtract", 1, apply("equal", left, right))
    raise ValueError("compare with <, <=, >, >=, == or !=.")


def _call(name: str, args: list[Formula]) -> Formula:
    is_one_name = [argument.op for argument in args] == ["name"]
    if name == "ahead":
        if not is_one_name:
            raise ValueError(
                "ahead takes the name of one substrate, cue or density, as in ahead(scent)."
            )
        return apply(name, *args)
    if name == DENSITY:
        if not is_one_name:
            raise ValueError("write density for all cells, or density(NAME) for one cell type.")
        return Formula("name", data=density_of(args[0].data))
    if name not in FUNCTIONS:
        close = suggestion(name, known := [*FUNCTIONS, "ahead", DENSITY])
        raise ValueError(f"unknown function {shown(name)}.{close} Use {', '.join(known)}.")
    if name in ("min", "max") and len(args) >= 2:
        return _fold(name, args)
    if len(args) != FUNCTIONS[name]:
        cure = (
            "Write a decimal comma as a point." if len(args) > FUNCTIONS[name] else "Add the rest."
        )
        raise ValueError(f"{name} takes {FUNCTIONS[name]} argument(s), not {len(args)}. {cure}")
    return apply(name, *args)
