"""Text from a file, made safe for a terminal, a shell and Hydra."""

import os
import re
import shlex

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


def shell_word(word: str) -> str:
    if word.isprintable():
        return f'"{word}"' if "'" in word and not re.search(r'["$`\\!]', word) else shlex.quote(word)
    escaped = (
        chr(byte) if 32 <= byte < 127 and byte not in b"'\\!" else f"\\x{byte:02x}" for byte in os.fsencode(word)
    )
    return f"$'{''.join(escaped)}'"
