"""The text form of kernels, such as `linear + se(columns=depth) * periodic(period=7d)`. Never evaluated."""

import inspect
import pkgutil
import re
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any, NamedTuple

from gp_ppl import limits
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.durations import NUMBER, as_duration
from gp_ppl.kernels import families
from gp_ppl.kernels.base import FAMILIES, WORD, Kernel, Product, Sum
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.priors.prior import Prior

for _module in pkgutil.iter_modules(families.__path__):
    import_module(f"{families.__name__}.{_module.name}")

Functions = Iterator[Callable[..., object]]
_ALIASES = {"rbf": "se", "expquad": "se", "ratquad": "rq"}
_FLAGS = ("isotropic", "anisotropic", "sphere", "correlated", "separate")  # alone, each means "=true"
_CONSTANTS = {"none": None, "true": True, "false": False}
_TOKEN = re.compile(
    rf"""\s*(?:(?P<duration>{NUMBER}(?![eE][-+]?[0-9])[A-Za-z]+)|(?P<number>{NUMBER})|(?P<word>{WORD})
    |(?P<text>"(?:[^"]|"")*"|'(?:[^']|'')*')|(?P<sign>[+*()\[\],=])|(?P<end>\Z)|(?P<other>.))""",
    re.VERBOSE | re.DOTALL,
)


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def as_kernel(kernel: Kernel | str, functions: Functions | None = None) -> Kernel:
    """`functions` gives, in order, those of the terms that take one, which text cannot hold."""
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, type) and issubclass(kernel, Kernel):
        raise InputError(f"kernel is the class {kernel.__name__}. Call it: gp.{kernel.__name__}().")
    if not isinstance(kernel, str):
        raise InputError(f'kernel is {kernel!r}. Give text such as "matern52", or a gp kernel object.')
    parser = _Parser(kernel, functions)
    return parser.whole(parser.sum)


def parse_setting(text: str) -> Setting:
    """A hyperparameter's text form: a number, a duration, a prior or a list."""
    parser = _Parser(text, None)
    return parser.whole(parser.value)


def kernel_keywords() -> list[str]:
    """Return the keywords of the families that text alone can state."""
    return [keyword for keyword, family in FAMILIES.items() if not family.takes_function]


def family_named(word: str, with_functions: bool = False) -> type[Kernel] | None:
    """Return the family with this keyword, class name or alias, in any letter case."""
    known = [family for family in FAMILIES.values() if with_functions or not family.takes_function]
    if FAMILIES.get(word) in known:
        return FAMILIES[word]
    wanted = _ALIASES.get(_folded(word), _folded(word))
    return next((each for each in known if wanted in (_folded(each.keyword), _folded(each.__name__))), None)


def _folded(word: str) -> str:
    return word.lower().replace("_", "")


class _Parser:
    def __init__(self, source: str, functions: Functions | None) -> None:
        if len(source) > limits.KERNEL_TEXT_LENGTH:
            raise InputError(f"Kernel text may have {limits.KERNEL_TEXT_LENGTH:,} characters. Use kernel objects.")
        self.source = source
        self.functions = functions
        self.tokens = [
            _Token(kind, match[kind], match.start(kind))
            for match in _TOKEN.finditer(source)
            if (kind := match.lastgroup)
        ]
        self.next = self.depth = 0

    def whole(self, rule: Callable[[], Any]) -> Any:
        result = rule()
        if self.tokens[self.next].kind != "end":
            raise self.error("+, * or the end")
        return result

    def error(self, expected: str) -> InputError:
        token = self.tokens[self.next]
        found = "the end" if token.kind == "end" else f"{token.text!r} at character {token.position + 1}"
        return InputError(
            f"Cannot read {self.source[:200]!r}: expected {expected}, found {found}. "
            "An example of the form: linear + se(columns=depth) * periodic(period=7d)"
        )

    def accept(self, sign: str) -> bool:
        if self.tokens[self.next][:2] != ("sign", sign):
            return False
        self.next += 1
        self.depth += (sign in "([") - (sign in ")]")
        if self.depth > limits.KERNEL_TEXT_DEPTH:
            raise InputError(f"Kernel text may nest {limits.KERNEL_TEXT_DEPTH} brackets deep. Flatten it.")
        return True

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            raise self.error(repr(sign))

    def word(self, expected: str) -> str:
        if self.tokens[self.next].kind != "word":
            raise self.error(expected)
        self.next += 1
        return self.tokens[self.next - 1].text

    def separated(self, rule: Callable[[], Any], sign: str) -> list[Any]:
        items = [rule()]
        while self.accept(sign):
            items.append(rule())
        return items

    def sum(self) -> Kernel:
        parts = self.separated(self.product, "+")
        return Sum(*parts) if len(parts) > 1 else parts[0]

    def product(self) -> Kernel:
        parts = self.separated(self.atom, "*")
        return Product(*parts) if len(parts) > 1 else parts[0]

    def atom(self) -> Kernel:
        if self.accept("("):
            kernel = self.sum()
            self.expect(")")
            return kernel
        word = self.word("a kernel's name")
        arguments = self.arguments() if self.accept("(") else {}
        family = family_named(word, with_functions=self.functions is not None)
        if family is None and (known := family_named(word, with_functions=True)):
            raise InputError(f"Text cannot hold the graph or function of {word}. Give kernel=gp.{known.__name__}(...).")
        if family is None:
            raise unknown_name("kernel", word, kernel_keywords())
        if family.takes_function and self.functions is not None:
            return family(next(self.functions), **arguments)  # type: ignore[misc]
        accepted = list(inspect.signature(family).parameters)
        for name in arguments.keys() - accepted:
            raise unknown_name(f"argument of {family.keyword}", name, accepted)
        return family(**arguments)

    def arguments(self) -> dict[str, Setting]:
        if self.accept(")"):
            return {}
        pairs = self.separated(self.argument, ",")
        self.expect(")")
        if len(dict(pairs)) < len(pairs):
            raise InputError(f"An argument is given twice in {self.source[:200]!r}. Keep one.")
        return dict(pairs)

    def argument(self) -> tuple[str, Setting]:
        name = self.word("an argument as name=value")
        if name in _FLAGS and self.tokens[self.next][:2] != ("sign", "="):
            return name, True
        self.expect("=")
        return name, self.value()

    def value(self) -> Setting:
        if self.accept("["):
            items = self.separated(self.value, ",")
            self.expect("]")
            return items
        kind, text, _ = self.tokens[self.next]
        if kind not in ("duration", "number", "text", "word"):
            raise self.error("a value")
        self.next += 1
        if kind == "duration":
            return as_duration(text)
        if kind == "number":
            return int(text) if text.isdigit() and len(text) < 16 else float(text)
        if kind == "text":
            return text[1:-1].replace(text[0] * 2, text[0])
        return Prior(text, **self.arguments()) if self.accept("(") else _CONSTANTS.get(text.lower(), text)
