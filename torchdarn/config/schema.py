"""Every key of the command line, with its type and default. docs/configuration.md says what each means.

OmegaConf reads these annotations, and converts values to them. It has no union of a number and a list, so a key that
takes several forms is `Any`, and is checked where it is read.
"""

from dataclasses import dataclass, field, make_dataclass
from pathlib import Path
from typing import Any

from torchdarn.config import filters

Settings = dict[str, Any]  # flat: "filter.beta" -> 2.0
ConfigTree = dict[str, Any]  # nested, as Hydra composes it: {"filter": {"beta": 2.0}}

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package in a wheel, and beside it in a checkout.
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


@dataclass(kw_only=True)
class ModelKeys:
    """Those that stand for the model's own default if they are None, and that another model refuses."""

    side: int | None = None
    friction: float | None = None
    froude: float | None = None
    rossby: float | None = None
    slow: int | None = None
    fast: int | None = None
    coupling: float | None = None
    amplitude_ratio: float | None = None
    speed_ratio: float | None = None
    closure: list[float] | None = None


@dataclass
class ModelConfig(ModelKeys):
    name: str = "lorenz96"
    size: int | None = None
    dt: float = 1.0
    spin_up: int = 500
    noise: float = 0.0
    noise_length: float | None = None
    forcing: float = 8.0
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    length: float = 100.53096491487338  # 32π
    damping: float = 0.98
    matrix: Any = None
    function: str | None = None
    kind: str = "step"
    substeps: int = 1
    coordinates: Any = None
    period: Any = None
    variables: list[str] | None = None
    parameters: list[str] | None = None
    parameter_noise: Any = None
    inputs: Any = None
    per_member: bool | None = None
    radius: float | None = None


@dataclass
class TruthConfig(ModelKeys):
    model: str | None = None
    forcing: float | None = None
    noise: float | None = None
    parameters: list[float] | None = None
    size: int | None = None
    dt: float | None = None
    spin_up: int | None = None
    sigma: float | None = None
    rho: float | None = None
    beta: float | None = None
    length: float | None = None
    damping: float | None = None
    matrix: Any = None
    function: str | None = None
    kind: str | None = None
    substeps: int | None = None
    per_member: bool | None = None


@dataclass
class ObservationConfig:
    name: str = "cubic"
    stride: int = 2
    every: int = 4
    variance: Any = 1.0
    assumed_variance: Any = None
    noise_length: float | None = None
    function: str | None = None
    locations: Any = None
    gross_error: float | None = None
    period: Any = None
    likelihood: str | None = None
    per_member: bool | None = None
    count: int | None = None
    seed: int | None = None
    bias: Any = None
    withhold: Any = None
    score_since: Any = None
    file: str | None = None
    # How to read the file.
    step_length: Any = None
    start: Any = None
    time_column: Any = None
    time_format: Any = None
    sensor_column: Any = None
    sensors: Any = None
    variable: str | None = None
    error_kind: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Any = None
    columns: Any = None
    skip_rows: int | None = None
    coordinates: Any = None
    sheet: str | None = None
    snap: bool | None = None
    irregular: bool | None = None


# None stands for the default of the chosen filter.
FilterConfig = make_dataclass(
    "FilterConfig",
    [
        ("name", str, field(default="ietkf_rn")),
        ("function", str | None, field(default=None)),
        *((name, key.type, field(default=None)) for name, key in filters.keys().items()),
    ],
    namespace={"__module__": __name__},
)


@dataclass
class InitialConfig:
    near_truth: bool = False
    mean: Any = None
    variance: Any = None
    length: float | None = None
    file: str | None = None
    parameters: list[float] | None = None
    parameter_variance: Any = None


@dataclass
class FitConfig:
    unknown: Any = None
    until: Any = None
    max_rounds: int | None = None


@dataclass
class LogConfig:
    tensorboard: bool = True
    experiments: int = 2
    trace_steps: list[int] | None = None


@dataclass
class Config:
    model: ModelConfig = field(default_factory=ModelConfig)
    truth: TruthConfig = field(default_factory=TruthConfig)
    observation: ObservationConfig = field(default_factory=ObservationConfig)
    filter: FilterConfig = field(default_factory=FilterConfig)  # type: ignore[valid-type]
    initial: InitialConfig = field(default_factory=InitialConfig)
    fit: FitConfig = field(default_factory=FitConfig)
    log: LogConfig = field(default_factory=LogConfig)
    ensemble_size: int | None = None
    steps: int | None = None
    repeats: int | None = None
    burn_in: int = 0
    seed: int = 0
    smooth: Any = None
    correlation_shape: str | None = None
    failed_members: str | None = None
    failed_share: float | None = None
    device: str = "auto"
    dtype: str = "float64"
    backend: str = "auto"
    compile: bool = False
    diagnostics: bool = True
    baseline: bool = True
    threads: int | None = None
    memory_gb: float | None = None
    checkpoint_seconds: float = 10.0
    grid: dict[str, Any] = field(default_factory=dict)
    cases: dict[str, Any] = field(default_factory=dict)
    best_of: list[str] = field(default_factory=list)


GROUP_CHOICE = "._choice"  # in a grid, "filter._choice" means "filter"

# These change how a run is carried out, not its numbers, so they may differ when it is resumed.
FREE_KEYS = ("threads", "memory_gb", "checkpoint_seconds")

CUSTOM = "custom"  # as the name of a model, an operator or a filter: the one that `function` names

# Modules that configs and run records of earlier releases name, and where they are now.
MOVED_MODULES = {"torchdarn.experiments.hard_operators": "hard_operators"}


def group_options(group: str) -> list[str]:
    """The names that `group=NAME` takes."""
    return sorted(path.stem for path in (CONFIG_FOLDER / group).glob("*.yaml"))


def flatten(tree: ConfigTree, prefix: str = "") -> Settings:
    flat: Settings = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def section(settings: Settings, name: str) -> Settings:
    """The keys under `name` that are set."""
    own = {key.removeprefix(f"{name}."): value for key, value in settings.items() if key.startswith(f"{name}.")}
    return {key: value for key, value in own.items() if value is not None}
