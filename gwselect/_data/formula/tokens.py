"""Cuts a formula's text into names, numbers, strings and symbols."""

import re
from typing import NamedTuple

MAX_TOKENS = 20_000

_TOKEN = re.compile(
    r"""\s*+(?:
        (?P<string>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')
      | `(?P<quoted>[^`]+)`
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?
      | (?:(?:base|stats|splines)::)?(?P<name>\.?[^\W\d][\w.]*)
      | (?P<symbol>%in%|%[^\w\s%]?%|\*\*|//|<<|>>|[<>=!]=|&&|\|\||\S)
    )""",
    re.VERBOSE | re.DOTALL,
)


class Token(NamedTuple):
    kind: str  # The name of a group above, or "end".
    text: str
    start: int


def tokenize(formula: str) -> list[Token]:
    tokens: list[Token] = []
    position = 0
    while found := _TOKEN.match(formula, position):
        kind, position = str(found.lastgroup), found.end()
        text = "**" if found[0].strip() == "^" else found[kind]
        tokens.append(Token(kind, text, position - len(found[0].lstrip())))
        if text in ('"', "'", "`") and kind == "symbol":
            raise ValueError(f"The formula has a {text} that is not closed.")
        if len(tokens) > MAX_TOKENS:
            raise ValueError(
                f"The formula is longer than the limit of {MAX_TOKENS:,} names and symbols."
            )
    return [*tokens, Token("end", "", len(formula))]
