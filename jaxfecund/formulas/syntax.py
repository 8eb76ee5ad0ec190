"""Wilkinson's notation: from the text of a formula to its terms."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

from jaxfecund.errors import ModelError
from jaxfecund.formulas.expressions import NAME, QUOTED, read_expression
from jaxfecund.formulas.factors import Factor
from jaxfecund.formulas.functions import MAX_CHARACTERS, MAX_COLUMNS, MAX_DEPTH
from jaxfecund.formulas.supplied import spelt_at
from jaxfecund.formulas.transforms import needs_data

_TOKEN = re.compile(rf"\s*(`[^`]+`|{NAME}|\*\*|%in%|\S)")
_BRACKET = re.compile(rf"{QUOTED}|[(){{}}]")
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_MAX_PRODUCTS = 200_000
_REMEDIES = {
    "~": "It has a left-hand side. Give only the right-hand side, such as 'age + smoker': the study holds the outcome.",
    "|": "A '|' belongs only in a term of its own, as in 'age + (1 | clinic)', which gives each clinic an effect. "
    "Random slopes, such as (age | clinic), are not supported.",
    ".": "'.' for all other columns is not supported. Name the columns.",
    "%in%": "Write b %in% a as a/b, and a test of membership as I(x in [1, 2]).",
    "": "It ends where a term should come. A formula with no covariates is '1'.",
}


class Term(tuple[Factor, ...]):
    """A product of factors, such as `age:C(parity)`. The intercept is the empty one."""

    @property
    def name(self) -> str:
        """Its spelling in a table or a message."""
        return ":".join(factor.name for factor in self)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self for name in factor.variables))


@dataclass(frozen=True, eq=False)
class Formula:
    """What the text of a right-hand side says, before any data are seen. `parse` makes it."""

    has_intercept: bool
    terms: tuple[Term, ...]  # without the intercept; main effects first
    factors: tuple[Factor, ...]
    variables: tuple[str, ...]  # those of `terms`
    groups: tuple[Term, ...] = ()  # the grouping factors, such as the `clinic` of (1 | clinic)

    @property
    def learnt_parts(self) -> list[str]:
        """The expressions in it that take a centre, a scale or knots from the data."""
        return [node.name for factor in self.factors for node in factor._node.walk() if needs_data(node)]


_Product = tuple[Factor, ...]
_Sum = dict[frozenset[Factor], _Product]  # an ordered set, in which a:b and b:a are one term


def variables(formula: str) -> tuple[str, ...]:
    """The data columns that a right-hand side uses, in order.

    >>> variables("~ rcs(age, 4) + smoker*C(parity)")
    ('age', 'smoker', 'parity')
    """
    return parse(formula).variables


def parse(formula: str) -> Formula:
    """Read a right-hand side, or raise a `ModelError` that says how to write it."""
    if not isinstance(formula, str):
        raise ModelError(f"A formula is a string, such as 'age + smoker', not {type(formula).__name__}.")
    if len(formula) > MAX_CHARACTERS:
        raise ModelError(f"The formula has {len(formula):,} characters; the limit is {MAX_CHARACTERS:,}.")
    return _parse(formula)


@lru_cache(maxsize=512)
def _parse(formula: str) -> Formula:
    try:
        written, groups = _Parser(formula).read()
    except ModelError as error:
        shown = formula if len(formula) <= 100 else f"{formula[:100]}..."
        raise ModelError(f"The formula {shown!r} cannot be used. {error}") from None
    factors = tuple(dict.fromkeys(factor for term in written for factor in term))
    names = tuple(dict.fromkeys(name for factor in factors for name in factor.variables))
    terms = tuple(sorted(map(Term, filter(None, written)), key=len))
    return Formula(() in written, terms, factors, names, tuple(map(Term, groups)))


def _tokens(text: str) -> Iterator[str | Factor]:
    """Split a formula into its factors, and the operators and numbers between them, which stay text."""
    position = 0
    while match := _TOKEN.match(text, position):
        token, position = match[1], match.end()
        named = re.fullmatch(NAME, token) and token != "." and not _NUMBER.fullmatch(token)
        if token == "{":
            position = _closing(text, match.start(1))
            yield Factor(read_expression(text[match.end() : position - 1]))
        elif token == "[" and (node := spelt_at(text, match.start(1))):
            position = match.start(1) + len(node.text)
            yield Factor(node)
        elif named and text[position:].lstrip().startswith("("):
            position = _closing(text, position)
            yield Factor(read_expression(text[match.start(1) : position]))
        elif named:
            yield Factor.of_column(token)
        elif len(token) > 2 and token[0] == "`":
            yield Factor.of_column(token[1:-1])
        else:
            yield token


def _closing(text: str, start: int) -> int:
    """The position just after the bracket that closes the first one from `start` on."""
    depth = 0
    for match in _BRACKET.finditer(text, start):
        if match[0] in "({":
            depth += 1
        elif match[0] in ")}":
            depth -= 1
            if depth == 0:
                return match.end()
    raise ModelError("A bracket is opened and never closed.")


def _collect(terms: Iterable[_Product]) -> _Sum:
    found: _Sum = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        if len(found) > MAX_COLUMNS + 1:
            raise ModelError(f"It expands to more than {MAX_COLUMNS} terms, which is the limit. Drop interactions.")
    return found


class _Parser:
    """A recursive descent parser. From loosest to tightest, the operators are + and -; * and /; the colon; ** and ^.

    `tokens` is a stack with the next token last, and "" marks the end of the formula.
    """

    def __init__(self, text: str) -> None:
        self.tokens: list[str | Factor] = ["", *reversed(list(_tokens(text)))]
        self.products = 0
        self.groups: _Sum = {}

    def read(self) -> tuple[list[_Product], list[_Product]]:
        """The terms, and the grouping factors."""
        self.take("~")
        if "~" in self.tokens:
            raise ModelError(_REMEDIES["~"])
        terms = self.sum(0)
        if self.tokens[-1] != "":
            raise self.unexpected()
        return list(terms.values()), list(self.groups.values())

    def take(self, *symbols: str) -> str:
        """Consume and return the next token if it is one of these symbols. Otherwise return ""."""
        return str(self.tokens.pop()) if self.tokens[-1] in symbols else ""

    def unexpected(self) -> ModelError:
        token = self.tokens[-1]
        if isinstance(token, Factor):
            return ModelError(f"A '+' is missing before {token.name!r}. A name with spaces goes in `backticks`.")
        general = (
            f"{token!r} is out of place. Join terms with '+', put arithmetic and comparisons inside I(), "
            "as in I(age / 10), and put a name with unusual characters in `backticks`."
        )
        return ModelError(_REMEDIES.get(token, general))

    def sum(self, depth: int) -> _Sum:
        if depth > MAX_DEPTH // 2:
            raise ModelError(f"Its brackets are nested more than {MAX_DEPTH // 2} deep.")
        terms = _collect([] if depth else [()])
        sign = self.take("+", "-") or "+"
        while sign:
            if self.take("-"):
                sign = "+" if sign == "-" else "-"
            # Adding 0 removes the intercept, and subtracting 0 adds it.
            if self.take("0"):
                sign, other = "+" if sign == "-" else "-", _collect([()])
            elif self.tokens[-3:] == ["|", "1", "("] and sign == "+" and not depth:
                self.grouping()
                other = {}
            else:
                other = self.product(depth)
            if sign == "+":
                terms = _collect([*terms.values(), *other.values()])
            elif depth and frozenset() in other:
                raise ModelError("Write '0 +' or '- 1' outside the brackets.")
            elif any(other) and not terms.keys() & other.keys():
                absent = max(map(Term, other.values()), key=len).name
                raise ModelError(
                    f"'-' removes a term, but {absent!r} is not among those before it. Write a difference as "
                    "I(a - b), and put a name with a hyphen in `backticks`."
                )
            else:
                terms = {key: term for key, term in terms.items() if key not in other}
            sign = self.take("+", "-")
        return terms

    def grouping(self) -> None:
        """Read (1 | clinic). As in lme4, (1 | clinic/doctor) stands for (1 | clinic) + (1 | clinic:doctor)."""
        del self.tokens[-3:]
        groups = self.product(1)
        if not self.take(")") or not all(term and all(factor.is_column for factor in term) for term in groups.values()):
            raise ModelError("After '(1 |' must come a column, as in (1 | clinic) or (1 | clinic/doctor).")
        self.groups = _collect([*self.groups.values(), *groups.values()])

    def product(self, depth: int) -> _Sum:
        terms = self.interaction(depth)
        while symbol := self.take("*", "/"):
            other = self.interaction(depth)
            if any(side.keys() == {frozenset()} for side in (terms, other)):  # A side is the number 1.
                raise ModelError(f"Arithmetic goes inside I(), as in I(1 {symbol} age).")
            if symbol == "*":
                terms = _collect([*terms.values(), *other.values(), *self.cross(terms, other).values()])
            else:
                parent = tuple(dict.fromkeys(factor for term in terms.values() for factor in term))
                terms = _collect([*terms.values(), *self.cross(_collect([parent]), other).values()])
        return terms

    def interaction(self, depth: int) -> _Sum:
        terms = self.power(depth)
        while self.take(":"):
            terms = self.cross(terms, self.power(depth))
        return terms

    def power(self, depth: int) -> _Sum:
        terms = base = self.atom(depth)
        if self.take("**", "^"):
            exponent = self.tokens[-1]
            if len(base) == 1:
                raise self.crossed_with_itself(base, exponent if isinstance(exponent, str) and exponent else "2")
            if not isinstance(exponent, str) or not re.fullmatch("[1-9][0-9]{0,8}", exponent):
                raise ModelError("The order of interactions must be a whole number, as in (a + b + c)**2.")
            self.tokens.pop()
            for _ in range(min(int(exponent), len(base)) - 1):
                terms = self.cross(terms, base)
        return terms

    def atom(self, depth: int) -> _Sum:
        if self.take("1"):
            return _collect([()])
        if self.take("("):
            terms = self.sum(depth + 1)
            if self.tokens[-1] == "":
                raise ModelError("A bracket is opened and never closed.")
            if not self.take(")"):
                raise self.unexpected()
            return terms
        factor = self.tokens[-1]
        if not isinstance(factor, Factor):
            raise self.unexpected()
        self.tokens.pop()
        return _collect([(factor,)])

    def cross(self, left: _Sum, right: _Sum) -> _Sum:
        if len(left) == 1 and left.keys() == right.keys():
            raise self.crossed_with_itself(left, "2")
        self.products += len(left) * len(right)
        if self.products > _MAX_PRODUCTS:
            raise ModelError(f"It expands to too many products; the limit is {MAX_COLUMNS} terms.")
        return _collect(tuple(dict.fromkeys(a + b)) for a in left.values() for b in right.values())

    @staticmethod
    def crossed_with_itself(terms: _Sum, exponent: str) -> ModelError:
        """The error for a term crossed with itself, as in age**2, which was probably meant as a power."""
        name = Term(next(iter(terms.values()))).name or "1"
        return ModelError(
            f"Outside I(), {name!r} crossed with itself is only {name!r} again. "
            f"For a power write I({name}**{exponent})."
        )
