"""What a filter carries from cycle to cycle.

The run keeps and checkpoints it as one dict of tensors. Each step of a filter reads its own part of that, with types.
"""

from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, Self

from torch import Tensor

Memory = dict[str, Tensor]  # each [batch, ...]


def stored_as(key: str) -> Any:
    """A field whose key in the dict is not its name. A key is part of the checkpoint's format, and never changes."""
    return field(metadata={"key": key})


@dataclass
class MemoryPart:
    """Its fields are entries of the memory. One that a filter does not have is None."""

    @classmethod
    @cache
    def keys(cls) -> tuple[str, ...]:
        return tuple(own.metadata.get("key", own.name) for own in fields(cls))

    @classmethod
    def read(cls, memory: Memory) -> Self:
        return cls(*map(memory.get, cls.keys()))

    def entries(self) -> Memory:
        return {key: value for key, value in zip(self.keys(), vars(self).values(), strict=True) if value is not None}
