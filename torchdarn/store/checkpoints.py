"""Checkpoints: tensors in a safetensors file, with a format number, a checksum and a few facts as JSON."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.store import storage

# `Batch.restore` reads the older ones. Format 1 lacks what guarded_map learns, and in format 2 each of its tiles has a
# half-width of its own.
FORMAT = 3


def _checksum(tensors: dict[str, Tensor], facts: str) -> str:
    digest = hashlib.sha256(facts.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def save(path: Path, tensors: dict[str, Tensor], facts: dict[str, Any], previous: Path | None = None) -> None:
    """The checkpoint that is replaced moves to `previous`, if that is given."""
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    text = json.dumps(facts)
    metadata = {"format": str(FORMAT), "facts": text, "sha256": _checksum(plain, text)}
    with storage.atomic(path) as partial:
        partial.write_bytes(safetensors.torch.save(plain, metadata))
        if previous is not None and path.exists():
            path.replace(previous)


def load(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with torch.device("cpu"), safetensors.safe_open(path, "pt") as file:  # whatever the default device is
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (OSError, safetensors.SafetensorError) as error:
        raise InputError(f"{path} is cut off, or is not a checkpoint ({error})") from None
    storage.check_format(int(number) if (number := metadata.get("format", "")).isdigit() else None, path, FORMAT)
    if metadata.get("sha256") != _checksum(tensors, metadata.get("facts", "")):
        raise InputError(f"{path} is damaged: its checksum does not match")
    return tensors, json.loads(metadata["facts"])
