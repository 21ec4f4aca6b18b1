"""A user's text, made safe for a terminal, a shell and Hydra."""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Iterable

from torchdarn.config import multirun

# Hydra hands these on as they are written.
_PLAIN = re.compile(
    r"(?!(?i:true|false|null|inf|nan)$)[A-Za-z][\w./-]*|-?(0|[1-9]\d*)(\.\d*[1-9])?|\d+[a-z]+", re.ASCII
)


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def hydra_value(value: str | list[str]) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(hydra_value, value))}]"
    return value if _PLAIN.fullmatch(value) else multirun.override("", multirun.literal(value)).removeprefix("=")


def _can_be_printed(text: str) -> bool:
    """Whether standard output shows the text as it is, so that it can be copied from there."""
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        return False
    return text.isprintable()


def python_value(value: object) -> str:
    return repr(value) if _can_be_printed(repr(value)) else ascii(value)


def _windows_word(word: str) -> str:
    """The word for cmd.exe, which knows only double quotes."""
    quoted = subprocess.list2cmdline([word])
    if not quoted.startswith('"') and re.search(r"[&|<>^(),;'\[\]]", word):
        return subprocess.list2cmdline([f" {word}"]).replace(" ", "", 1)  # the space makes it quote
    return quoted


def command_line(words: Iterable[str]) -> str:
    """The words as they are typed in this system's shell."""
    return " ".join(map(_windows_word, words)) if sys.platform == "win32" else shlex.join(words)


def shell_word(word: str) -> str:
    if sys.platform == "win32":
        return _windows_word(printable(word))
    if _can_be_printed(word):
        return f'"{word}"' if "'" in word and not re.search(r'["$`\\!]', word) else shlex.quote(word)
    escaped = (
        chr(byte) if 32 <= byte < 127 and byte not in b"'\\!" else f"\\x{byte:02x}" for byte in os.fsencode(word)
    )
    return f"$'{''.join(escaped)}'"
