"""Reading a formula such as `max(tmax - 10, 0) / 2` into steps. It is parsed, and never run as code."""

import ast
import re
from collections.abc import Callable
from functools import reduce

from .steps import Formula, Number, Operation, Step

MOST_CHARACTERS, _MOST_TOKENS = 400, 60
_TOKEN = re.compile(r""""([^"{}]+)"|'([^'{}]+)'|\b(?!(?:min|max) *\()([^\W\d]\w*)|(?<![\w.])(\d*\.?\d+)""")
_SIGNS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_SIGNS |= {ast.Gt: "above", ast.Lt: "below", ast.GtE: "at least", ast.LtE: "at most"}
_REMEDY = "Use columns, numbers, + - * / ^, brackets, min(a, b), max(a, b) and one of > < >= <= in each bracket."


def parsed(text: str, column: Callable[[str], Step], number: Callable[[float, bool], str]) -> Formula:
    """Give the formula, or raise `ValueError`. `number` makes a term of a value, and is told whether it is fixed."""
    if len(text) > MOST_CHARACTERS or len(_TOKEN.findall(text)) > _MOST_TOKENS:
        raise ValueError(f"a formula may have {MOST_CHARACTERS} characters and {_MOST_TOKENS} terms. Shorten it.")
    text, leaves = text.replace("**", "^").replace("−", "-").replace("×", "*"), dict[str, Step]()

    def as_leaf(found: re.Match) -> str:
        if found[4] is None:
            leaves[f"_{found.start()}"] = column(found[found.lastindex or 0])
        else:
            is_power = text[: found.start()].rstrip().endswith("^")
            if is_power and found[4] not in ("2", "3", "4"):
                raise ValueError("a power must be 2, 3 or 4. Correct it.")
            leaves[f"_{found.start()}"] = Number(number(float(found[4]), is_power))
        return f"_{found.start()}"

    def as_term(found: re.Match) -> str:
        leaf = leaves[f"_{found.start()}"]
        return f"{{{leaf.term}}}" if isinstance(leaf, Number) else found[0]

    def step_of(node: ast.expr) -> Step:
        match node:
            case ast.Name(name) if name in leaves:
                return leaves[name]
            case ast.UnaryOp(ast.USub(), operand):
                return Operation("-", Number(number(0.0, True)), step_of(operand))
            case ast.BinOp(left, ast.Pow(), right) if not isinstance(step_of(right), Number):
                pass
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if type(sign) in _SIGNS:
                return Operation(_SIGNS[type(sign)], step_of(left), step_of(right))
            case ast.Call(ast.Name("min" | "max" as name), [_, _, *_] as values, []):
                return reduce(lambda left, right: Operation(name, left, right), map(step_of, values))
        raise ValueError(f"the formula has something that is not understood. {_REMEDY}")

    plain = _TOKEN.sub(as_leaf, text).replace("^", "**")
    try:
        if (
            not re.fullmatch(r"(_\d+|min|max|[-+*/(),<>= ])+", plain)
            or plain.count("(") + plain.count("-") > _MOST_TOKENS
        ):
            raise SyntaxError
        tree = ast.parse(plain, mode="eval")
    except SyntaxError:
        raise ValueError(f"the formula cannot be read. {_REMEDY}") from None
    return Formula(_TOKEN.sub(as_term, text), step_of(tree.body))
