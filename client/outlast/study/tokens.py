"""What the TOML and JSON parsers do not do: mend typed text, and say where each key stands."""

import re
from collections import deque
from contextlib import suppress

from outlast.study.values import has_decimal_commas
from outlast.text import plain_signs

_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+|[\u200b\u2060])
      | (?P<comment>\#[^\n]*)
      | (?P<text>\"\"\"(?:\\.|[^\\])*?\"{3,5} | '''.*?'{3,5} | "(?:\\.|[^"\\\n])*" | '[^'\n]*')
      | (?P<curly_lines>[“”„]{3}.*?[“”]{3})
      | (?P<curly>[“”„][^“”"\n]*[“”"] | "[^“”"\n]*[“”] | [‘’‚][^‘’'"\n]*[‘’'])
      | (?P<word>[^\s\u200b\u2060"'“”„‘’\#=:,\[\]{}]+)
      | (?P<mark>.)""",
    re.VERBOSE | re.DOTALL,
)
_VALID_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?", re.ASCII)
# Numbers as people type them. In a list, a comma always ends one.
_TYPED = r"[+-]?\.?\d+(?:[{}.'’ ]\d+)*\.?(?:[eEdD][+-]?\d+| ?%)?(?=[ \t]*(?:[,}}\]#\n]|$))"
_TYPED_NUMBER, _TYPED_ITEM = re.compile(_TYPED.format(",")), re.compile(_TYPED.format(""))
_FLAT_LIST = re.compile(r"\[[^\[\]]*\]")


def mend(text: str, *, toml: bool) -> str:
    """Rewrite what word processors and habit leave between the strings, line for line.

    Odd numbers are put in quotes, so that they are read, or refused, under their key's name.
    """
    pieces: list[str] = []
    brackets: list[str] = []  # those that are open around a value
    last, last_index = "\n", 0  # the last token that is neither space nor comment
    position = 0
    while match := _TOKEN.match(text, position):
        kind, piece, end = match.lastgroup, match[0], match.end()
        in_list = brackets[-1:] == ["["]
        is_value = in_list or last == ("=" if toml else ":") or not (toml or brackets)
        if kind == "space":
            piece = plain_signs(piece)
        elif kind == "curly_lines":
            piece = f'"""{piece[3:-3]}"""'
        elif kind == "curly":
            piece = f'"{piece[1:-1]}"'
        elif kind == "word" and is_value:
            piece, end = _mend_value(text, match, _TYPED_ITEM if in_list else _TYPED_NUMBER)
        elif kind == "word" and toml:
            piece = ".".join(part if part.isascii() else f'"{part}"' for part in piece.split("."))
        elif piece in ("[", "{") and is_value:
            listed = _FLAT_LIST.match(text, position)
            if listed and "\n" not in listed[0] and has_decimal_commas(listed[0]):
                piece, end = f'"{listed[0]}"', listed.end()
            else:
                brackets.append(piece)
        elif piece in ("]", "}") and brackets:
            brackets.pop()
            if last == ",":
                pieces[last_index] = ""
        if kind not in ("space", "comment") and not (piece == "\n" and (brackets or not toml)):
            last, last_index = piece, len(pieces)
        pieces.append(piece)
        position = end
    return "".join(pieces)


def _mend_value(text: str, word: re.Match[str], typed: re.Pattern[str]) -> tuple[str, int]:
    if word[0].lower() in ("true", "false"):
        return word[0].lower(), word.end()
    ahead = re.sub(
        r"[^\x00-\x7f]",
        lambda sign: plain_signs(sign[0]) or "?",
        text[word.start() : word.start() + 80],
    )
    if number := typed.match(ahead):
        piece = number[0] if _VALID_NUMBER.fullmatch(number[0]) else f'"{number[0]}"'
        return piece, word.start() + number.end()
    return word[0], word.end()


def key_lines(text: str, *, toml: bool) -> list[tuple[str, int]]:
    """Each key's path with its line, in the file's order. Makes what it can of a broken file."""
    scanner = _Scanner(text)
    # The scan ends when the tokens run out; the keys found up to there are right.
    with suppress(IndexError, RecursionError):
        scanner.toml() if toml else scanner.value("")
    return scanner.found


class _Scanner:
    def __init__(self, text: str) -> None:
        self.found: list[tuple[str, int]] = []
        self._tokens: deque[tuple[str, int]] = deque()
        line = 1
        for match in _TOKEN.finditer(text):
            if match.lastgroup not in ("space", "comment"):
                self._tokens.append((match[0], line))
            line += match[0].count("\n")

    def toml(self) -> None:
        table = ""
        counts: dict[str, int] = {}
        while self._skip("\n"):
            if self._next != "[":
                self.value(self._key(table))
            else:
                self._tokens.popleft()
                line, repeated = self._tokens[0][1], self._next == "["
                self._skip("[")
                table = self._key("")
                if repeated:
                    counts[table] = counts.get(table, -1) + 1
                    table = f"{table}[{counts[table]}]"
                    self.found.append((table, line))
            while self._next != "\n":
                self._tokens.popleft()

    def value(self, path: str) -> None:
        opening = self._skip("\n")
        self._tokens.popleft()
        index = 0
        while opening in ("[", "{") and self._skip("\n", ",") not in ("]", "}"):
            if opening == "{":
                self.value(self._key(path))
            else:
                self.found.append((f"{path}[{index}]", self._tokens[0][1]))
                self.value(f"{path}[{index}]")
                index += 1
        if opening in ("[", "{"):
            self._tokens.popleft()

    def _key(self, path: str) -> str:
        while self._next not in ("=", ":", "]", "\n"):
            text, line = self._tokens.popleft()
            for part in [text[1:-1]] if text[0] in "\"'" else filter(None, text.split(".")):
                path = f"{path}.{part}" if path else part
                self.found.append((path, line))
        self._skip("=", ":")
        return path

    @property
    def _next(self) -> str:
        return self._tokens[0][0]

    def _skip(self, *marks: str) -> str:
        while self._next in marks:
            self._tokens.popleft()
        return self._next
