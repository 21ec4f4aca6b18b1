"""Whether the user's functions are those that filled a folder."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchdarn.errors import InputError
from torchdarn.inspection.fingerprint import VERSION, Fingerprint, innermost_name

Replay = Callable[[], bool]  # runs the functions again, and tells whether they give the stored numbers


def _reason_for_doubt(stored: Fingerprint, code: Fingerprint, drifted: list[str]) -> str | None:
    if stored.python != code.python:
        return "the folder is of another version of Python"
    if drifted:
        return f"{innermost_name(drifted)} is in another state"
    if stored.version < VERSION:
        return code.unknown or "the folder is of an earlier release, which saw less of your functions"
    return code.unknown or stored.unknown


def check_code(
    folder: Path,
    record: dict[str, Any],
    code: Fingerprint,
    is_recalled: bool,
    replay: Replay | None,
    key_of_folder: str,
) -> None:
    """Refuse the folder if the functions are others, and warn if that cannot be known.

    A finished run `is_recalled` only on equal and complete fingerprints, or after a replay. One that goes on is
    replayed only if a difference was seen.
    """
    stored = Fingerprint.from_stored(record["code"]) if "code" in record else None
    if not code.parts and (stored is None or not stored.parts):
        return

    def warn(reason: str) -> None:
        warnings.warn(
            f"{reason}, so it cannot be known that what {folder} holds is of your present functions. If you have "
            f"changed them, or anything that they read, set another {key_of_folder}",
            stacklevel=1,
        )

    if stored is None:
        warn("the folder is of an earlier release")
        return
    edited, drifted, redrawn = stored.differences(code)
    reason = f"{innermost_name(edited)} has changed" if edited else _reason_for_doubt(stored, code, drifted + redrawn)
    if reason is None:
        return
    if replay is not None and (edited or drifted or is_recalled):
        print(f"{reason}, so the run in {folder} is made again to compare. Its files stay as they are", file=sys.stderr)
        if replay():
            record["code"] = asdict(code)
            return
        reason = f"{reason}, and they give other numbers"
        # Other draws explain other numbers. So does an earlier release, whose results must still open.
        is_refused = bool(edited) or (stored.version == VERSION and not redrawn)
    else:
        is_refused = bool(edited)
    if is_refused:
        raise InputError(
            f"{folder} holds a run of other functions: {reason}. Restore them, or set another {key_of_folder}"
        )
    warn(reason)
