"""All cases with one mechanism switched off."""

import math
import time
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from pathlib import Path
from unittest import mock

import torch

import torchdarn as td
from benchmarks.ablation.cases import cases
from benchmarks.ablation.table import DEFAULTS
from torchdarn.filters.guarded_map.mechanisms import Mechanisms
from torchdarn.models.forecast import Forecaster
from torchdarn.store import storage

VARIANTS = (DEFAULTS, *(field.name for field in fields(Mechanisms)), "exact_noise")


def switched_off(mechanism: str) -> AbstractContextManager[object]:
    """For every `GuardedMAP`, since configs and examples make their own."""
    if mechanism == "exact_noise":
        return mock.patch.object(Forecaster, "with_exact_noise", lambda forecaster, _: forecaster)
    if mechanism == DEFAULTS:
        return nullcontext()
    return mock.patch.object(td.GuardedMAP, "_mechanisms", Mechanisms(**{mechanism: False}))


def run_variant(mechanism: str, folder: Path) -> str:
    """Into `<mechanism>.json`, which is written after each case and so resumes."""
    path, began = folder / f"{mechanism}.json", time.perf_counter()
    errors = storage.read_json(path)["errors"] if path.exists() else {}
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "In .* the innovations|In experiment .* failed|Members failed")
    with switched_off(mechanism):
        for case in (case for case in cases() if case.name not in errors):
            errors[case.name] = [error if math.isfinite(error) else None for error in case.errors().tolist()]
            storage.write_json(path, {"errors": errors})
    return f"{mechanism}: {time.perf_counter() - began:.0f} s"
