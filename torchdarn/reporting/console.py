"""What the command prints to: any encoding, and only our own words for an error."""

import codecs
import sys
import unicodedata
from typing import TextIO

_SPELLED = {"±": "+-", "×": "x", "²": "2", "√": "sqrt", "≤": "<=", "≥": ">="}


def _spell_character(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    return _SPELLED.get(character) or character.encode("ascii", "backslashreplace").decode()


def _spell_unencodable(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spell_character, error.object[error.start : error.end])), error.end


class _WithoutHydrasPreface:
    """Hydra writes this line before it raises a job's error, and has no setting for it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return len(text) if text.startswith("Error executing job with overrides") else self._stream.write(text)

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)


def prepare() -> None:
    codecs.register_error("torchdarn.spell", _spell_unencodable)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure") and stream.errors != "surrogateescape":
            stream.reconfigure(errors="torchdarn.spell")
    if not isinstance(sys.stderr, _WithoutHydrasPreface):
        sys.stderr = _WithoutHydrasPreface(sys.stderr)
