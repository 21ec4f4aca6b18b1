"""Every key of the command line, with its type and default. docs/configuration.md says what each means."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Settings = dict[str, Any]  # flat: "filter.beta" -> 2.0

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package in a wheel, and beside it in a checkout.
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


@dataclass
class ModelConfig:
    name: str = "lorenz96"
    size: int | None = None
    dt: float = 1.0
    spin_up: int = 500
    noise: float = 0.0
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


@dataclass
class TruthConfig:
    forcing: float = 8.0
    noise: float | None = None


@dataclass
class ObservationConfig:
    name: str = "cubic"
    stride: int = 2
    every: int = 4
    variance: Any = 1.0
    assumed_variance: Any = None
    function: str | None = None
    locations: Any = None
    gross_error: float | None = None
    file: str | None = None
    # How to read the file.
    step_length: Any = None
    start: Any = None
    time_column: str | None = None
    sensors: Any = None
    variable: str | None = None
    error_kind: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Any = None


@dataclass
class FilterConfig:
    """None stands for the default of the chosen filter."""

    name: str = "ietkf_rn"
    inflation: Any = None
    additive_inflation: float | None = None
    relaxation: float | None = None
    rotate: bool | None = None
    localization: Any = None
    beta: float | None = None
    guard: bool | None = None
    bounds: Any = None
    covariance: str | None = None
    ensemble_weight: float | None = None
    jacobian: str | None = None
    max_iterations: int | None = None
    descent_only: bool | None = None
    schedule: str | None = None
    gamma_scale: float | None = None
    gamma_ratio: float | None = None
    perturbation: float | None = None
    beta_lower: float | None = None
    delta: float | None = None
    inner: str | None = None
    damping: float | None = None
    lag: int | None = None
    model_runs: int | None = None
    exact_noise: bool | None = None


@dataclass
class InitialConfig:
    near_truth: bool = False
    mean: Any = None
    variance: Any = None
    file: str | None = None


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
    filter: FilterConfig = field(default_factory=FilterConfig)
    initial: InitialConfig = field(default_factory=InitialConfig)
    log: LogConfig = field(default_factory=LogConfig)
    ensemble_size: int | None = None
    steps: int | None = None
    repeats: int | None = None
    burn_in: int = 0
    seed: int = 0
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

_COMMON = ("inflation", "additive_inflation", "relaxation", "rotate", "beta", "guard", "bounds", "exact_noise")
_LOCAL = (*_COMMON, "localization")
_NUDGING = (*_LOCAL, "covariance", "ensemble_weight")
_ITERATED = (*_NUDGING, "jacobian", "max_iterations", "descent_only", "gamma_scale", "perturbation")

# The class that each filter name stands for, and the keys that it reads.
FILTERS: dict[str, tuple[str, tuple[str, ...]]] = {
    "none": ("NoFilter", ("beta",)),
    "etkf": ("ETKF", _LOCAL),
    "ietkf_rn": ("IETKFRN", (*_ITERATED, "schedule", "gamma_ratio")),
    "ietkf_rn_const": ("IETKFRN", _ITERATED),
    "linear_rn": ("LinearRN", (*_NUDGING, "beta_lower", "delta")),
    "inversion_rn": ("InversionRN", ("beta", "inner")),
    "lm_enrml": ("LMEnRML", (*_COMMON, "max_iterations", "damping")),
    "guarded_map": ("GuardedMAP", (*_LOCAL, "jacobian", "max_iterations", "model_runs")),
    "enkf": ("EnKF", _LOCAL),
    "denkf": ("DEnKF", _LOCAL),
    "letkf": ("LETKF", _LOCAL),
    "eakf": ("EAKF", _LOCAL),
    "ienks": ("IEnKS", (*_LOCAL, "max_iterations", "lag")),
}


def flatten(tree: dict[str, Any], prefix: str = "") -> Settings:
    flat: Settings = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def section(settings: Settings, name: str) -> Settings:
    """The keys under `name` that are set."""
    own = {key.removeprefix(f"{name}."): value for key, value in settings.items() if key.startswith(f"{name}.")}
    return {key: value for key, value in own.items() if value is not None}


def filter_keys(settings: Settings) -> tuple[str, ...]:
    """The `filter.*` keys that the chosen filter reads, with those of a filter that it wraps."""
    keys = FILTERS[settings["filter.name"]][1]
    return keys + FILTERS[settings["filter.inner"] or "etkf"][1] if "inner" in keys else keys
