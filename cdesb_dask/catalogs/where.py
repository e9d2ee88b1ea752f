"""Cuts such as `r < 22 and class == 'GALAXY'`, applied to batches of rows.

Python's parser reads the expression, and only the operations listed here are carried out.
A null behaves as NaN does: arithmetic keeps it, and every comparison with it is false but `!=`.
"""

import ast
import contextlib
import functools
import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from cdesb_dask.catalogs.nulls import Decoder, are_null, find_decoder
from cdesb_dask.catalogs.tables import Table
from cdesb_dask.catalogs.tables.table import hint
from cdesb_dask.errors import InputError

MAX_LENGTH = 4000
_TRIAL_ROWS = 1000
_MOST_DECODED_COLUMNS = 8  # bounds the readings of a cut that are tried

_TOKEN = re.compile(
    r"""(?P<literal>'[^']*'|"[^"]*"|\.?\d[\w.]*)"""
    r"|`(?P<quoted>[^`]*)`"
    r"|(?P<word>[^\W\d]\w*(?:\.\w+)*(?:\[\s*\d+\s*\])?)(?P<call>\s*\()?"
)
_KEYWORDS = {word.lower(): word for word in ("and", "or", "not", "in", "True", "False")}
_FUNCTIONS = {"abs": np.abs, "floor": np.floor, "isfinite": np.isfinite, "isnan": np.isnan}
_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_BITWISE: dict[type, np.ufunc] = {ast.BitAnd: np.bitwise_and, ast.BitOr: np.bitwise_or}


class _TypeMismatch(InputError):
    """A cut does not suit the types of its columns, which are called `names`."""

    names: tuple[str, ...] = ()


class Where:
    """A condition on the rows of a table with these `columns` (name to dtype).

    names: the columns that `mask` needs.
    decoders: for the columns whose type nulls have changed, what changes it back.
    """

    def __init__(
        self,
        expression: str,
        columns: Mapping[str, Any],
        option: str = "--where",
        decoders: Mapping[str, Decoder] | None = None,
    ) -> None:
        self.decoders = decoders or {}
        self.expression = expression
        self.option = option
        self.names: tuple[str, ...] = ()
        if len(expression) > MAX_LENGTH:
            raise InputError(f"{option} is longer than {MAX_LENGTH:,} characters. Shorten it.")
        # Columns become c0, c1, ..., so that `class` and `u-g` are names like any other.
        source = _TOKEN.sub(lambda token: self._translate(token, columns), expression)
        try:
            self._tree = _parse(source.replace("\n", " ").strip())
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            advice = "Compare with ==, join with and or or, and put odd names in `backticks`"
            raise self._error(f"it cannot be read. {advice}") from None
        if not self.names:
            raise self._error("it names no column. Write a condition such as 'r < 22'")
        # A trial on one row finds every mistake now, not in the middle of a long job.
        dtypes = {name: np.dtype(columns[name]) for name in self.names}
        row = {
            name: np.full(1, "" if dtype.kind == "O" else 1, dtype)
            for name, dtype in dtypes.items()
        }
        try:
            self.mask(row)
        except InputError as error:
            mismatch = _TypeMismatch(str(error))
            mismatch.names = self.names
            raise mismatch from None

    @staticmethod
    def on(table: Table, expression: str, option: str = "--where") -> "Where":
        """Return a cut on a table, some of whose columns may have another type for their nulls."""
        try:
            cut = Where(expression, table.columns, option)
        except _TypeMismatch as mismatch:
            found = [(name, find_decoder(table, name)) for name in mismatch.names]
            decoders = [(name, decoder) for name, decoder in found if decoder]
            for count in range(1, min(len(decoders), _MOST_DECODED_COLUMNS) + 1):
                for some in itertools.combinations(decoders[:_MOST_DECODED_COLUMNS], count):
                    with contextlib.suppress(_TypeMismatch):
                        return Where(expression, table.columns, option, dict(some))
            raise
        # Only their values tell whether floats are flags with nulls.
        cut.mask(table.read(cut.names, stop=_TRIAL_ROWS))
        return cut

    def mask(self, batch: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return (n,) booleans, true for the rows that pass."""
        return self._mask(self._decoded(batch), {}, False)

    def could_pass(
        self, batch: Mapping[str, np.ndarray], name: str, is_unknown: np.ndarray
    ) -> np.ndarray:
        """Return (n,) which rows pass, or might if the column `name` is unknown in some."""
        return self._mask(self._decoded(batch), {name: is_unknown}, True)

    def surely_passes(self, batch: Mapping[str, np.ndarray], apart_from: str) -> np.ndarray:
        """Return (n,) which rows pass whatever their nulls stand for, as in SQL.

        A null counts as a value in the column `apart_from`, and where the cut asks for nulls.
        """
        batch = self._decoded(batch)
        asked_for = {apart_from}
        for node in ast.walk(self._tree):
            match node:
                case ast.Call(func=ast.Name(id="isnan" | "isfinite")):
                    asked_for.update(self._names_in(node))
                case ast.Compare() if any(
                    isinstance(part, ast.Constant) and part.value == "" for part in ast.walk(node)
                ):
                    asked_for.update(self._names_in(node))
        unknown = {name: are_null(batch[name]) for name in self.names if name not in asked_for}
        return self._mask(batch, unknown, False)

    def _decoded(self, batch: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        return {**batch, **{name: decode(batch[name]) for name, decode in self.decoders.items()}}

    def _mask(
        self, batch: Mapping[str, np.ndarray], unknown: Mapping[str, np.ndarray], guess: bool
    ) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                passes = self._condition(self._tree, batch, unknown, guess)
        except (TypeError, OverflowError, RecursionError):
            raise self._error(
                "an operation does not apply to values of that type or size"
            ) from None
        return np.broadcast_to(passes, len(batch[self.names[0]])).copy()

    def _names_in(self, node: ast.expr) -> list[str]:
        words = (part.id[1:] for part in ast.walk(node) if isinstance(part, ast.Name))
        return [self.names[int(word)] for word in words if word.isdigit()]

    def _translate(self, token: re.Match[str], columns: Mapping[str, Any]) -> str:
        """Return a token as Python source, with a column's name replaced by c0, c1 and so on."""
        word, call = token["word"] or "", token["call"] or ""
        if token["literal"]:
            return token[0]
        if word.lower() in _KEYWORDS:
            return _KEYWORDS[word.lower()] + call
        if call and word.lower() in _FUNCTIONS:
            return word.lower() + call
        if call:
            advice = _backtick_advice(token, columns)
            raise self._error(
                advice or f"{word} is not one of the functions {', '.join(_FUNCTIONS)}"
            )
        name = token["quoted"] or word.replace(" ", "")
        alike = [name] if name in columns else [c for c in columns if c.lower() == name.lower()]
        if len(alike) != 1:
            raise self._error(
                _backtick_advice(token, columns)
                or f"there is no column {name!r} (text needs quotes). {hint(name, columns)}"
            )
        self.names = tuple(dict.fromkeys([*self.names, *alike]))
        return f" c{self.names.index(alike[0])} "

    def _value(self, node: ast.expr, batch: Mapping[str, np.ndarray]) -> Any:
        match node:
            case ast.Constant(value=bool() | int() | float() | str()):
                return node.value
            case ast.Name(id=name) if name[1:].isdigit():
                column = batch[self.names[int(name[1:])]]
                is_narrow = column.dtype.kind in "iu" and column.dtype.itemsize < 8
                return column.astype(np.int64) if is_narrow else column  # or sums would wrap
            case ast.BoolOp() | ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return self._condition(node, batch, {}, False)
            case ast.UnaryOp(op=sign, operand=operand):
                return self._calculate(_ARITHMETIC[type(sign)], [operand], batch)
            case ast.BinOp(ast.Constant(2), ast.Pow(), ast.Constant(int(bit))) if bit < 63:
                return 1 << bit  # an integer, for flags & 2**3
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC | _BITWISE:
                return self._calculate((_ARITHMETIC | _BITWISE)[type(op)], [left, right], batch)
            case ast.Call(func=ast.Name(id=name), args=[operand], keywords=[]) if (
                name in _FUNCTIONS
            ):
                return self._calculate(_FUNCTIONS[name], [operand], batch)
            case ast.Compare(left=first, ops=operators, comparators=rest):
                links = zip([first, *rest], operators, rest, strict=False)
                return functools.reduce(
                    np.logical_and, (self._compare(*link, batch) for link in links)
                )
        raise self._error(
            "it may hold only comparisons, arithmetic, and, or, not, in (...), "
            + ", ".join(_FUNCTIONS)
        )

    def _condition(
        self,
        node: ast.expr,
        batch: Mapping[str, np.ndarray],
        unknown: Mapping[str, np.ndarray],
        guess: bool,
    ) -> Any:
        """Return booleans. A test of a column is `guess` in the rows where that is `unknown`."""
        match node:
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return np.logical_not(self._condition(operand, batch, unknown, not guess))
            case ast.BoolOp() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                parts = node.values if isinstance(node, ast.BoolOp) else [node.left, node.right]
                join = (
                    np.logical_and if isinstance(node.op, ast.And | ast.BitAnd) else np.logical_or
                )
                return functools.reduce(
                    join, (self._condition(part, batch, unknown, guess) for part in parts)
                )
        value = self._value(node, batch)
        if isinstance(node, ast.Name) and _are_booleans_with_nulls(value):
            value = np.ma.filled(value == 1, False)
        if np.asarray(value).dtype != bool:
            raise self._error(
                "a value stands where a condition should. Compare it, as in flag != 0"
            )
        for name in unknown.keys() & self._names_in(node):
            value = np.where(unknown[name], guess, value)
        return value

    def _calculate(
        self, function: np.ufunc, operands: list[ast.expr], batch: Mapping[str, np.ndarray]
    ) -> Any:
        values = [self._value(operand, batch) for operand in operands]
        lacks_nan = np.ndim(values[0]) and (_is_text(values[0]) or np.ma.isMaskedArray(values[0]))
        if function in (np.isnan, np.isfinite) and lacks_nan:
            return are_null(values[0]) == (function is np.isnan)
        if any(map(_is_text, values)):
            raise self._error("text cannot be used in arithmetic")
        if function in _BITWISE.values():
            values = [self._as_bits(value) for value in values]
        else:
            # Unsigned differences would wrap, and NumPy adds booleans as `or`. But a float would
            # round a long id.
            kinds = "b" if function in (np.mod, np.floor_divide) else "ub"
            values = [
                value.astype(float)
                if np.asarray(value).dtype.kind in kinds and np.ndim(value)
                else value
                for value in values
            ]
        result = function(*values)
        # A Python number is compared at the column's precision, so float32 -9.99 == -9.99.
        return result.item() if isinstance(result, np.generic) else result

    def _as_bits(self, value: Any) -> Any:
        """Return masked integers for the float64 in which integers with nulls are held."""
        if not np.ndim(value) or value.dtype != np.float64:
            return value
        is_null = are_null(value)
        whole = np.where(is_null, 0, np.ma.getdata(value))
        if (whole % 1 != 0).any() or (np.abs(whole) >= 2.0**63).any():
            raise self._error("& and | do not apply to a column with fractions. Use floor or //")
        return np.ma.array(whole.astype(np.int64), mask=is_null)

    def _compare(
        self, left: ast.expr, operator: ast.cmpop, right: ast.expr, batch: Mapping[str, np.ndarray]
    ) -> Any:
        if isinstance(operator, ast.In | ast.NotIn):
            choices = right.elts if isinstance(right, ast.Tuple | ast.List | ast.Set) else [right]
            matches = (self._compare(left, ast.Eq(), choice, batch) for choice in choices)
            is_among = functools.reduce(np.logical_or, matches, np.False_)
            return ~is_among if isinstance(operator, ast.NotIn) else is_among
        first, second = self._value(left, batch), self._value(right, batch)
        if _is_text(first) != _is_text(second):
            raise self._error("it compares text with a number. Check the column and the quotes")
        holds = _COMPARISONS[type(operator)](first, second)
        if _is_text(first) and not isinstance(operator, ast.Eq | ast.NotEq):
            holds = holds & (first != "") & (second != "")  # a null has no place in the order
        return np.ma.filled(holds, isinstance(operator, ast.NotEq))

    def _error(self, cause: str) -> InputError:
        sentence = cause if cause.endswith((".", "?")) else f"{cause}."
        return InputError(f"{self.option} {self.expression!r}: {sentence}")


def _backtick_advice(token: re.Match[str], columns: Mapping[str, Any]) -> str | None:
    """Return the remedy if an unknown word is a piece of a name such as `spec-z` or `S/N`."""
    for column in sorted(columns, key=len, reverse=True) if token["word"] else ():
        for mention in re.finditer(
            rf"(?<!\w){re.escape(column)}(?!\w)", token.string, re.IGNORECASE
        ):
            start, end = token.span("word")
            if mention.start() <= start and end <= mention.end() and len(column) > end - start:
                return f"write that column's name in backticks, as `{column}`"
    return None


def _are_booleans_with_nulls(values: np.ndarray) -> bool:
    if values.dtype != np.float64 and not np.ma.isMaskedArray(values):
        return False
    return bool(np.isin(np.ma.getdata(values)[~are_null(values)], (0, 1)).all())


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind in "OUT")


def _parse(source: str) -> ast.expr:
    """Parse, reading `a < 1 & b > 2` as two conditions, and `flags & 4 == 0` as a test of bits.

    Python binds & and | more tightly than comparisons. Where one stands without brackets within a
    comparison, it is replaced by `and` or `or` and the text is parsed again. The exception is a
    first operand that ends in a constant, which is a test of bits.
    """
    text = source.encode()  # the tree's offsets count bytes
    tree = ast.parse(text, mode="eval").body
    for node in ast.walk(tree):
        if not isinstance(node, ast.Compare):
            continue
        end = node.col_offset
        for operand in (node.left, *node.comparators):
            in_brackets = b"(" in text[end : operand.col_offset]
            end = operand.end_col_offset or 0
            if isinstance(operand, ast.BinOp) and type(operand.op) in _BITWISE and not in_brackets:
                bits = operand.right
                if isinstance(bits, ast.BinOp) and isinstance(bits.op, ast.Pow):
                    bits = bits.left
                if operand is node.left and isinstance(bits, ast.Constant):
                    continue
                sign, word = (
                    (b"&", b" and ") if isinstance(operand.op, ast.BitAnd) else (b"|", b" or ")
                )
                at = text.index(sign, operand.left.end_col_offset)
                return _parse((text[:at] + word + text[at + 1 :]).decode())
    return tree
