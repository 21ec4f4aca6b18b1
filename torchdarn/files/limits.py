"""Size limits, checked before the memory is taken. docs/limits.md has the table."""

import math
from collections.abc import Sequence

from torchdarn.errors import InputError

TEXT_BYTES = 256 * 10**6
TEXT_CELLS = 20 * 10**6
VALUES = 10**8
TIMES = 10**7
SENSORS = 10**7
LAST_STEP = 10**9
HEADER_ROWS = 200


def check_shape(shape: Sequence[int]) -> None:
    if math.prod(shape) > VALUES:
        raise InputError(
            f"the values, missing ones included, would fill an array of shape {list(shape)}, "
            f"over the limit of {VALUES:,} numbers; split the file"
        )
