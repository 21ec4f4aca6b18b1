"""Whether the fit that a folder holds is this one. Readings after its training period may have been added."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchdarn.engine.run import Run
from torchdarn.errors import InputError
from torchdarn.inspection.fingerprint import Fingerprint
from torchdarn.inspection.reach import with_own_state
from torchdarn.run_folder import from_python
from torchdarn.run_folder.record import changed_keys, extent_of, is_same_extent
from torchdarn.run_folder.same_code import Replay, check_code

_DIGEST = "the digest of "


class FitRecord:
    """What `fit.json` keeps of the run that is fitted. `uncalled` is the fingerprint from before any call."""

    def __init__(self, run: Run, seed: int, last_step: int, uncalled: Fingerprint) -> None:
        self.identity = from_python.identity_of(run, seed)
        self._training = extent_of(run, last_step)
        self._code = with_own_state(uncalled, from_python.users_functions(run.description))
        self._draws_noise = from_python.draws_noise(run)
        self.entries: dict[str, Any] = {"training": self._training, "code": asdict(self._code)}

    def check(self, folder: Path, stored: dict[str, Any], identity: dict[str, Any], replay: Replay) -> None:
        """`identity` is the stored one, without the keys of the search."""
        if "code" not in stored:
            stored["code"] = self._split_off_code(identity)
        changed = changed_keys(identity, self.identity)
        refused = [key for key in changed if not from_python.may_grow(key)]
        if changed and not refused:
            is_trained_alike = is_same_extent(stored["training"], self._training) if "training" in stored else replay()
            refused = [] if is_trained_alike else list(changed)
        if refused:
            raise InputError(f"{folder} holds a fit with {changed[refused[0]]}. Restore it, or set another logdir")
        check_code(folder, stored, self._code, "estimates" in stored, None if self._draws_noise else replay, "logdir")
        self.entries["code"] = stored["code"]

    def _split_off_code(self, identity: dict[str, Any]) -> dict[str, Any]:
        """An earlier release kept the parts of the fingerprint among the keys of the identity."""
        keys = [key for key in identity if key.startswith(_DIGEST) and key not in self.identity]
        keys = [key for key in keys if not from_python.may_grow(key)]
        parts = {key.removeprefix(_DIGEST): identity.pop(key) for key in keys}
        return {"parts": parts}
