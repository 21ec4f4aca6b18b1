"""TensorBoard's record format, written for whole arrays of scalars at once.

`SummaryWriter` takes longer to log one iteration than a kernel takes to compute a thousand. Here protobuf serialises
one event as a template, and NumPy fills in the steps, the values and the checksums.
"""

import os
import struct
import time
from functools import cache
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary

_STEP_BYTES = 5  # protobuf reads a varint that is padded to a fixed length
_CRC_BLOCK = 2048
_MARK = 1.2345678e-37  # stands for the values in the template


@cache
def _crc_table() -> np.ndarray:
    table: np.ndarray = np.arange(256, dtype=np.uint32)
    for _ in range(8):
        table = (table >> 1) ^ np.where(table & 1, np.uint32(0x82F63B78), np.uint32(0))  # CRC-32C
    return table


@cache
def _byte_effects(length: int) -> np.ndarray:
    """A CRC is linear: `[n, value]` is what a byte of that value adds to it, when n bytes follow."""
    effects = [_crc_table()]
    while len(effects) < length:
        effects.append(_crc_table().take(effects[-1] & 0xFF) ^ (effects[-1] >> 8))
    return np.array(effects)


def _crc(data: bytes) -> int:
    crc = 0xFFFFFFFF
    for start in range(0, len(data), _CRC_BLOCK):
        block = np.frombuffer(data[start : start + _CRC_BLOCK], dtype=np.uint8).copy()
        block[:4] ^= np.frombuffer(struct.pack("<I", crc), dtype=np.uint8)[: len(block)]
        added = np.bitwise_xor.reduce(_byte_effects(_CRC_BLOCK)[np.arange(len(block))[::-1], block])
        crc = int(added) ^ (crc >> 8 * len(block))
    return crc ^ 0xFFFFFFFF


def _mask_crc(crc: np.ndarray) -> np.ndarray:
    return (((crc >> 15) | (crc << 17)) + np.uint32(0xA282EAD8)).astype("<u4")


def _checksum(data: bytes) -> bytes:
    return _mask_crc(np.array([_crc(data)], dtype=np.uint32)).tobytes()


@cache
def _header(size: int) -> bytes:
    length = struct.pack("<Q", size)
    return length + _checksum(length)


def record(**fields: object) -> bytes:
    """One event."""
    payload = Event(wall_time=time.time(), **fields).SerializeToString()
    return _header(len(payload)) + payload + _checksum(payload)


def scalar_record(values: dict[str, float]) -> bytes:
    """One event at step 0."""
    return record(summary=Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]))


@cache
def _template(tags: tuple[str, ...]) -> tuple[bytes, int, list[int]]:
    """A record with zeros in its step, time and values; the CRC of its payload; and the offsets of those bytes."""
    values = [Summary.Value(tag=tag, simple_value=_MARK) for tag in tags]
    pieces = Event(summary=Summary(value=values)).SerializeToString().split(struct.pack("<f", _MARK))
    payload = b"\x09" + bytes(8) + b"\x10" + bytes(_STEP_BYTES)  # the fields wall_time and step
    offsets = list(range(10, 10 + _STEP_BYTES))
    for piece in pieces[:-1]:
        payload += piece + bytes(4)
        offsets += range(len(payload) - 4, len(payload))
    payload += pieces[-1]
    return _header(len(payload)) + payload + bytes(4), _crc(payload), offsets


def scalar_records(steps: np.ndarray, curves: dict[str, np.ndarray]) -> bytes:
    """One event for each step, with a value for every tag."""
    template, crc, offsets = _template(tuple(curves))
    length, now = len(template) - 16, struct.pack("<d", time.time())
    effects = _byte_effects(_CRC_BLOCK * -(-length // _CRC_BLOCK))
    for offset, byte in enumerate(now, start=1):
        crc ^= int(effects[length - 1 - offset, byte])
    varying = np.empty((len(steps), len(offsets)), dtype=np.uint8)
    for place in range(_STEP_BYTES):
        varying[:, place] = (steps >> (7 * place)) & 0x7F | (0x80 if place < _STEP_BYTES - 1 else 0)
    with np.errstate(over="ignore"):
        varying[:, _STEP_BYTES:] = np.stack(list(curves.values()), axis=1).astype("<f4").view(np.uint8)
    records = np.tile(np.frombuffer(template[:13] + now + template[21:], dtype=np.uint8), (len(steps), 1))
    crcs = np.full(len(steps), crc, dtype=np.uint32)
    for column, offset in zip(varying.T, offsets, strict=True):
        records[:, 12 + offset] = column
        crcs ^= effects[length - 1 - offset].take(column)
    records[:, -4:] = _mask_crc(crcs)[:, None].view(np.uint8)
    return records.tobytes()


class EventFile:
    """It is cut back to `size` when a run resumes, so that no step is logged twice."""

    def __init__(self, path: Path, size: int) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        self.path, self.size = path, min(size, path.stat().st_size)
        os.truncate(path, self.size)
        if self.size == 0:
            self.append(record(file_version="brain.Event:2"))

    def append(self, records: bytes) -> None:
        try:
            with self.path.open("ab") as file:
                file.write(records)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from error
        self.size += len(records)
