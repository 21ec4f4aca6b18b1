"""What the command prints to: any encoding, and only our own words for an error."""

import codecs
import sys
import unicodedata
from typing import TextIO

_SPELLED = {"±": "+-", "×": "x", "²": "2", "√": "sqrt", "≤": "<=", "≥": ">="}
_SPELL = "torchdarn.spell"
_KEEP_BYTES_OR_SPELL = "torchdarn.keep_bytes_or_spell"


def _spell_character(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    return _SPELLED.get(character) or character.encode("ascii", "backslashreplace").decode()


def _spell_unencodable(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    return _spell_character(error.object[error.start]), error.start + 1


def _keep_bytes_or_spell(error: UnicodeError) -> tuple[str | bytes, int]:
    """Give back the undecodable bytes of a file's name, as "surrogateescape" does, and spell all else."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff":
        return character.encode("ascii", "surrogateescape"), error.start + 1
    return _spell_unencodable(error)


codecs.register_error(_SPELL, _spell_unencodable)
codecs.register_error(_KEEP_BYTES_OR_SPELL, _keep_bytes_or_spell)


def writable(text: str) -> str:
    """Spell out what standard output cannot encode. A Python caller's streams are not ours to change."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _SPELL).decode(encoding)


class _WithoutHydrasPreface:
    """Hydra writes this line before it raises a job's error, and has no setting for it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return len(text) if text.startswith("Error executing job with overrides") else self._stream.write(text)

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)


def prepare() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            keeps_bytes = stream.errors in ("surrogateescape", _KEEP_BYTES_OR_SPELL)
            stream.reconfigure(errors=_KEEP_BYTES_OR_SPELL if keeps_bytes else _SPELL)
    if not isinstance(sys.stderr, _WithoutHydrasPreface):
        sys.stderr = _WithoutHydrasPreface(sys.stderr)
