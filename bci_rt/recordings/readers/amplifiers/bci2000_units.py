"""BCI2000's physical quantities: arithmetic, then a prefix and a symbol, as in `0.1muV`, `1/32mV` or `1.2kHz`."""

import ast
import math
import operator
import re
from collections.abc import Callable

from bci_rt.sources.channels import microvolts_per

_QUANTITY = re.compile(r"([\d.eE+\-*/^() ]*[\d.)])\s*(.*)")
_PREFIXES = {"f": -15, "p": -12, "n": -9, "mu": -6, "u": -6, "µ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9, "T": 12}
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def quantity(text: str) -> tuple[float, str]:
    """Return the number and its unit. The number is NaN if there is none, as in `auto`."""
    if not (match := _QUANTITY.fullmatch(text.strip())):
        return math.nan, ""
    arithmetic = re.sub(r"(?<![\d.])0+(?=\d)", "", match[1]).replace("^", "**")  # Python refuses leading zeros
    try:
        return _value(ast.parse(arithmetic, mode="eval").body), match[2]
    except (SyntaxError, ValueError, ArithmeticError):
        return math.nan, ""


def hertz(text: str) -> float:
    """Return a rate, or NaN."""
    value, unit = quantity(text)
    prefix = re.sub(r"(?i)hz$", "", unit)
    return value * 10.0 ** _PREFIXES.get(prefix, math.nan)


def gains(texts: list[str]) -> list[tuple[float, str]]:
    """Return each gain with its unit, and voltages in µV. A bare gain is in µV only if no channel has a symbol."""
    found = [quantity(text) for text in texts]
    if all(unit in _PREFIXES for _, unit in found):
        return [(value * 10.0 ** _PREFIXES[unit], "µV") for value, unit in found]
    return [(value * size, "µV") if (size := _microvolts_per(unit)) else (value, unit) for value, unit in found]


def _microvolts_per(unit: str) -> float | None:
    if unit.endswith("V") and unit[:-1] in _PREFIXES:
        return 10.0 ** (_PREFIXES[unit[:-1]] + 6)
    return microvolts_per(unit)


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return float(number)
        case ast.UnaryOp(op=sign, operand=operand):
            return _OPERATORS[type(sign)](_value(operand))
        case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _OPERATORS:
            return _OPERATORS[type(operation)](_value(left), _value(right))
    raise ValueError("not arithmetic")
