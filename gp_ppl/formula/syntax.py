"""The text of a formula, in the notation of Wilkinson and Rogers (1973) as R, lme4 and mgcv extend it.

The formula libraries for Python hand each variable to `eval`, and none reads `period=1y`, so this is its own parser.
"""

import functools
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from gp_ppl import limits
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.formula import expressions
from gp_ppl.formula.expressions import CENTER, FACTOR, FUNCTIONS, NEGATIVE, PRECEDENCE, SCALE, Expression
from gp_ppl.formula.terms import Fixed, Formula, Interaction, KernelTerm, Offset, Random, Smooth, Term
from gp_ppl.kernels.base import WORD
from gp_ppl.kernels.text import as_kernel, family_named, kernel_keywords

Item = TypeVar("Item")
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<word>{WORD})|(?P<name>`(?:[^`]|``)*`)
    |(?P<text>"(?:[^"]|"")*"|'(?:[^']|'')*')|(?P<sign>\|\||\*\*|[<>=]=|[-+*/^:|~.,=()\[\]<>])|(?P<end>\Z)|(?P<other>.))""",
    re.VERBOSE | re.DOTALL,
)
_ALIASES = {"C": FACTOR, "as.factor": FACTOR, "np.log": "log", "np.sqrt": "sqrt", "np.exp": "exp"}
_OF_COLUMNS = (*FUNCTIONS, CENTER, SCALE, FACTOR)
_TERMS = ("s", "ti", "te", "offset", "poly")
_MOST_VARIABLES = 3  # of a smooth
_HIGHEST_POWER = 8


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    stop: int


@dataclass(frozen=True)
class _Terms:
    """The value of a part of a formula. `intercept` is None where that part does not say."""

    terms: tuple[Term, ...] = ()
    intercept: bool | None = None
    has_dot: bool = False
    removed: tuple[Term, ...] = ()

    def __add__(self, other: "_Terms") -> "_Terms":
        merged = {_identity(term): term for term in reversed((*self.terms, *other.terms))}
        terms = tuple(merged[key] for key in dict.fromkeys(map(_identity, (*self.terms, *other.terms))))
        intercept = self.intercept if other.intercept is None else other.intercept
        return _Terms(terms, intercept, self.has_dot or other.has_dot, (*self.removed, *other.removed))

    def __sub__(self, other: "_Terms") -> "_Terms":
        dropped = set(map(_identity, other.terms))
        terms = tuple(term for term in self.terms if _identity(term) not in dropped)
        intercept = self.intercept if other.intercept is None else not other.intercept
        return _Terms(terms, intercept, self.has_dot, (*self.removed, *other.terms))

    def with_intercept(self) -> tuple[Term, ...]:
        return self.terms if self.intercept is False else (Fixed(), *self.terms)

    def fixed(self, where: str) -> list[Fixed]:
        """Return the terms, all of which must be fixed effects."""
        others = [str(term) for term in self.terms if not isinstance(term, Fixed)] + ["."] * self.has_dot
        if others:
            raise InputError(
                f"{others[0]} cannot stand {where}. For a smooth that differs between levels write s(x, by=g), and "
                "for a smooth interaction ti(x, z)."
            )
        return [term for term in self.terms if isinstance(term, Fixed)]


def _identity(term: Term) -> object:
    return term.key if isinstance(term, Fixed) else term.name if isinstance(term, Smooth) else str(term)


def _interaction(left: _Terms, right: _Terms) -> _Terms:
    pairs = list(itertools.product(left.fixed("in an interaction"), right.fixed("in an interaction")))
    if len(pairs) > limits.KERNEL_TERMS:
        raise InputError(f"The formula expands to more than {limits.KERNEL_TERMS} terms. Cross fewer variables.")
    products = (Fixed(tuple(dict.fromkeys((*a.variables, *b.variables)))) for a, b in pairs)
    return _Terms() + _Terms(tuple(products))


def _crossing(left: _Terms, right: _Terms) -> _Terms:
    match left.terms, right.terms:
        case (KernelTerm() as a,), (KernelTerm() as b,):
            return _Terms((KernelTerm(f"{a} * {b}", a.kernel * b.kernel, (*a.variables, *b.variables)),))
    return left + right + _interaction(left, right)


def _nesting(outer: _Terms, inner: _Terms) -> _Terms:
    variables = dict.fromkeys(variable for term in outer.fixed("before a slash") for variable in term.variables)
    return outer + _interaction(_Terms((Fixed(tuple(variables)),)), inner)


@functools.lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """Return the formula, or raise an error that points at what cannot be read."""
    return _Parser(text).formula()


class _Parser:
    def __init__(self, source: str) -> None:
        if len(source) > limits.KERNEL_TEXT_LENGTH:
            raise InputError(f'A formula may have {limits.KERNEL_TEXT_LENGTH:,} characters. Try "y ~ .".')
        self.source = source
        self.tokens = [
            _Token(kind, match[kind], *match.span(kind))
            for match in _TOKEN.finditer(source)
            if (kind := match.lastgroup)
        ]
        self.next = 0
        depths = itertools.accumulate((token.text == "(") - (token.text == ")") for token in self.tokens)
        if max(depths) > limits.KERNEL_TEXT_DEPTH:
            raise InputError(f"A formula may nest {limits.KERNEL_TEXT_DEPTH} brackets deep. Flatten it.")

    def peek(self, ahead: int = 0) -> _Token:
        return self.tokens[min(self.next + ahead, len(self.tokens) - 1)]

    def take(self) -> _Token:
        self.next += 1
        return self.tokens[self.next - 1]

    def accept(self, *signs: str) -> str | None:
        return self.take().text if self.peek().kind == "sign" and self.peek().text in signs else None

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            raise self.error(repr(sign))

    def error(self, expected: str, hint: str = "") -> InputError:
        token = self.peek()
        met = "the end" if token.kind == "end" else f"{token.text!r} at character {token.start + 1}"
        hint = hint or "A name with spaces or signs goes in backticks, as in: `body mass` ~ s(age) + sex + (1 | site)"
        return InputError(f"Cannot read the formula {self.source[:200]!r}: expected {expected}, found {met}. {hint}")

    def separated(self, rule: Callable[[], Item], sign: str) -> list[Item]:
        items = [rule()]
        while self.accept(sign):
            items.append(rule())
        return items

    def formula(self) -> Formula:
        by_row = 'Name what is known of each row as an argument, such as trials="n" or censored="status".'
        if self.peek().text in ("cbind", "Surv") and self.peek(1).text == "(":
            raise self.error("one response", by_row)
        response = self.expression()
        if self.peek().text == "|":
            raise self.error("'~'", by_row)
        self.expect("~")
        right = self.sum()
        if self.peek().kind != "end":
            raise self.error("+ or the end")
        excluded = [variable.column for term in right.removed for variable in term.variables if right.has_dot]
        return Formula(response, right.with_intercept(), right.has_dot, tuple(dict.fromkeys(filter(None, excluded))))

    def sum(self) -> _Terms:
        total = _Terms()
        sign: str | None = self.accept("-") or "+"
        while sign:
            total = total + self.product() if sign == "+" else total - self.product()
            sign = self.accept("+", "-")
        return total

    def product(self) -> _Terms:
        total = self.interaction()
        while sign := self.accept("*", "/"):
            total = (_crossing if sign == "*" else _nesting)(total, self.interaction())
        return total

    def interaction(self) -> _Terms:
        return functools.reduce(_interaction, self.separated(self.power, ":"))

    def power(self) -> _Terms:
        base = self.atom()
        if not self.accept("^", "**"):
            return base
        if len(base.terms) == 1:
            self.next -= 1
            raise self.error("+", f"For a power of a number, write I({base.terms[0]}^2).")
        return functools.reduce(_crossing, [base] * self.whole_number(1, _HIGHEST_POWER))

    def whole_number(self, least: int, most: int) -> int:
        text = self.peek().text
        if not (text.isascii() and text.isdigit() and len(text) < 9 and least <= int(text) <= most):
            raise self.error(f"a whole number from {least} to {most:,}", "Give one.")
        return int(self.take().text)

    def atom(self) -> _Terms:
        token = self.peek()
        if self.accept("."):
            return _Terms(has_dot=True)
        if token.text in ("0", "1"):
            return _Terms(intercept=self.take().text == "1")
        if self.accept("("):
            inner = self.sum()
            if bar := self.accept("|", "||"):
                inner = self.random(inner, correlated=bar == "|")
            self.expect(")")
            return inner
        if (
            token.kind == "word"
            and self.peek(1).text == "("
            and _ALIASES.get(token.text, token.text) not in _OF_COLUMNS
        ):
            return _Terms(self.special())
        if token.kind not in ("word", "name"):
            raise self.error("a term")
        return _Terms((Fixed((self.operand(),)),))

    def random(self, effects: _Terms, correlated: bool) -> _Terms:
        stated = (*([] if effects.intercept is False else [Fixed()]), *effects.fixed("before a bar"))
        if not stated:
            raise self.error("an effect before the bar", "An example: (1 + days | subject)")
        nested = self.separated(lambda: self.separated(self.name, ":"), "/")
        return _Terms(tuple(Random(stated, tuple(groups), correlated) for groups in itertools.accumulate(nested)))

    def name(self) -> str:
        if self.peek().kind not in ("word", "name"):
            raise self.error("the name of a column")
        token = self.take()
        return token.text[1:-1].replace("``", "`") if token.kind == "name" else token.text

    def special(self) -> tuple[Term, ...]:
        """Read a call that is a term in itself."""
        first = self.take()
        word = first.text
        if word not in _TERMS and family_named(word) is None:
            raise unknown_name("function", word, [*_TERMS, *_OF_COLUMNS, *kernel_keywords()])
        self.expect("(")
        variables = [self.expression()]
        if word == "poly":
            self.expect(",")
            powers = [expressions.number(power) for power in range(2, self.whole_number(1, _HIGHEST_POWER) + 1)]
            variables += [expressions.call("I", Expression("^", (variables[0], power))) for power in powers]
        while word != "offset" and self.peek(2).text != "=" and self.accept(","):
            variables.append(self.expression())
        if len(set(variables)) < len(variables):
            raise InputError(f"{word}(...) names a variable twice in {self.source[:200]!r}. List each once.")
        if word not in _TERMS:
            return (self.kernel(first, tuple(variables)),)
        terms = self.smooths(word, tuple(variables))
        self.expect(")")
        return terms

    def smooths(self, word: str, variables: tuple[Expression, ...]) -> tuple[Term, ...]:
        if word == "offset":
            return (Offset((variables[0],)),)
        if word == "poly":
            return tuple(Fixed((variable,)) for variable in variables)
        if word != "s":
            if len(variables) != 2:
                raise self.error(f"two variables in {word}(...)", "For one, or for three, write s(...).")
            margins = [Smooth((variable,)) for variable in variables] if word == "te" else []
            return *margins, Interaction(variables)
        if len(variables) > _MOST_VARIABLES:
            raise self.error(f"up to {_MOST_VARIABLES} variables in s(...)", "For more, use a kernel: matern52(...).")
        smooth = Smooth(variables)
        while self.accept(","):
            argument = self.name()
            self.expect("=")
            if argument == "by":
                smooth = replace(smooth, by=self.name())
            elif argument == "k":
                smooth = replace(smooth, k=self.whole_number(len(variables) + 2, limits.KNOTS))
            elif argument == "isotropic":
                if self.peek().text.lower() not in ("true", "false"):
                    raise self.error("true or false", "Give one.")
                smooth = replace(smooth, isotropic=self.take().text.lower() == "true")
            else:
                raise unknown_name("argument of s", argument, ["by", "k", "isotropic"])
        return (smooth,)

    def kernel(self, first: _Token, variables: tuple[Expression, ...]) -> KernelTerm:
        """Read the rest of a kernel's call. Its named arguments go to the parser of kernel text."""
        for variable in variables:
            if variable.operation != expressions.COLUMN:
                raise InputError(f"{first.text}(...) takes plain columns, not {variable}. Add that to the table.")
        arguments = [f"columns=[{', '.join(_in_quotes(str(variable.value)) for variable in variables)}]"]
        depth = 1
        while depth:
            token = self.peek()
            if token.kind == "end":
                raise self.error("')'")
            depth += (token.text == "(") - (token.text == ")")
            arguments.append(_in_quotes(self.name()) if token.kind == "name" else self.take().text)
        text = self.source[first.start : token.stop]
        return KernelTerm(text, as_kernel(f"{first.text}({''.join(arguments)}"), variables)

    def expression(self, least_rank: int = 0) -> Expression:
        """Read arithmetic, by precedence climbing."""
        left = expressions.call(NEGATIVE, self.power_or_operand()) if self.accept("-") else self.operand()
        for _ in range(limits.KERNEL_TEXT_DEPTH):
            sign = "^" if self.peek().text == "**" else self.peek().text
            if self.peek().kind != "sign" or PRECEDENCE.get(sign, -1) < least_rank:
                return left
            self.take()
            left = Expression(sign, (left, self.expression(PRECEDENCE[sign] + 1)))
        raise self.error("a shorter calculation", "Add its result to the table as a column.")

    def power_or_operand(self) -> Expression:
        if self.peek().text == "-":
            raise self.error("a number or a column")
        return self.expression(PRECEDENCE["^"])

    def operand(self) -> Expression:
        token = self.peek()
        if token.kind == "number":
            return expressions.number(float(self.take().text))
        if self.accept("("):
            inner = self.expression()
        elif token.kind == "word" and self.peek(1).text == "(":
            function = _ALIASES.get(token.text, token.text)
            if function not in _OF_COLUMNS:
                raise unknown_name("function", function, _OF_COLUMNS)
            self.next += 2
            argument = expressions.column(self.name()) if function == FACTOR else self.expression()
            inner = expressions.call(function, argument)
        else:
            return expressions.column(self.name())
        self.expect(")")
        return inner


def _in_quotes(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
