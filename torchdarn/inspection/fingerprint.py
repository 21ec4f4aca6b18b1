"""What a user's functions consist of: a digest of their code, and of every value that they can reach.

A function is edited under its old name, so a run folder keeps this. It fails closed: two equal fingerprints mean the
same functions only if neither has an `unknown` part.
"""

import sys
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torchdarn.inspection.digests import OF_VERSION_2, digest

VERSION = 2


class Differences(NamedTuple):
    edited: list[str]  # the names of parts that the user must have changed
    drifted: list[str]  # of those that calling the functions changes too, such as counters
    redrawn: list[str]  # of random generators that are in another state


@dataclass
class Fingerprint:
    parts: dict[str, str] = field(default_factory=dict)  # digests, by names such as "model.amplitude"
    unknown: str | None = None  # why it is not complete
    python: str = sys.implementation.cache_tag or ""  # the same source compiles otherwise in another
    own_state: list[str] = field(default_factory=list)  # parts that calling the functions changes
    generators: dict[str, str] = field(default_factory=dict)  # digests of the states of random generators
    may_draw: bool = False
    version: int = VERSION

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Fingerprint":
        return replace(cls(**stored), version=stored.get("version", 1))

    def changed_parts(self, later: "Fingerprint") -> list[str]:
        names = dict.fromkeys([*self.parts, *later.parts])
        if self.version == 1:  # it saw less, and only its numbers and its code have the same digests
            aliases = {digest(name) for name in self.parts}
            shared = [name for name in self.parts if name in later.parts and self.parts[name] not in aliases]
            names = dict.fromkeys(name for name in shared if not later.parts[name].startswith(OF_VERSION_2))
        return [name for name in names if self.parts.get(name) != later.parts.get(name)]

    def differences(self, later: "Fingerprint") -> Differences:
        changed = self.changed_parts(later)
        redrawn = [name for name, state in self.generators.items() if later.generators.get(name) != state]
        if self.python != later.python:
            return Differences([], changed, redrawn)
        own_state = tuple(f"{name}{mark}" for name in {*self.own_state, *later.own_state} for mark in ".[")
        edited = [name for name in changed if not f"{name}.".startswith(own_state)]
        drifted = [name for name in changed if f"{name}.".startswith(own_state)]
        return Differences(edited, drifted, redrawn)


def innermost_name(names: list[str]) -> str:
    """The one that says best what has changed."""
    return max(names, key=lambda name: name.count(".") + name.count("["))
