"""Settings in words, for figures. A name or key that is not listed here stands for itself."""

from torchdarn.config import filters
from torchdarn.config.checks import is_number
from torchdarn.config.schema import Settings

_NAMES = {
    "filter": {name: listed.title for name, listed in filters.listed().items()},
    "model": {
        "lorenz96": "Lorenz-96",
        "lorenz63": "Lorenz-63",
        "kuramoto_sivashinsky": "Kuramoto-Sivashinsky",
        "linear": "linear model",
        "two_scale_lorenz": "two-scale Lorenz",
        "truncated_lorenz": "truncated two-scale Lorenz",
        "quasi_geostrophic": "quasi-geostrophic ocean",
    },
    "observation": {
        "linear": "linear observations",
        "cubic": "cubic observations",
        "exponential": "exponential observations",
        "moving": "moving sensors",
        "slow": "slow variables observed",
        "arctan": "arctan observations",
        "steep": "steep observations",
    },
    "initial.near_truth": {"False": "cold start", "True": "start near the truth"},
    "observation.stride": {"1": "fully observed", "2": "half observed"},
}
_NOUNS = {
    "ensemble_size": "ensemble size",
    "model.size": "state size",
    "model.dt": "time step",
    "model.forcing": "model's forcing",
    "truth.forcing": "true forcing",
    "truth.noise": "true model noise",
    "observation.every": "steps between observations",
    "observation.stride": "variables for each sensor",
    "observation.assumed_variance": "assumed observation variance",
    "filter.localization": "half-width",
    "filter.max_iterations": "cap on the iterations",
    "filter.model_runs": "cap on the model runs",
    "filter.beta": "β",
    "filter.inner": "inner filter",
    "filter.rotate": "rotation",
}
_COUNTS = {
    "ensemble_size": "{} members",
    "model.size": "{} variables",
    "steps": "{} steps",
    "observation.count": "{} sensors",
    "observation.every": "analyses every {} steps",
}
_PROBLEM = (
    *(
        "model",
        "model.size",
        "truth.model",
        "observation",
        "observation.count",
        "observation.stride",
        "observation.every",
        "observation.variance",
    ),
    *("observation.assumed_variance", "ensemble_size", "steps", "initial.near_truth"),
)
_LONGEST_VALUE = 60


def noun(key: str) -> str:
    return _NOUNS.get(key, key.removeprefix("filter.").replace(".", " ").replace("_", " "))


def _shorten_value(value: object) -> str:
    """Both ends are kept, since names and paths often differ only in their last part."""
    text, half = f"{value:,.10g}" if is_number(value) else str(value), _LONGEST_VALUE // 2
    return text if len(text) <= _LONGEST_VALUE else f"{text[:half]}…{text[-half:]}"


def phrase(key: str, value: object) -> str:
    key, text = key.removesuffix(".name"), _shorten_value(value)
    if text in (names := _NAMES.get(key, {})):
        return names[text]
    if key == "truth.model":
        return f"truth from {phrase('model', value)}"
    if key in ("case", "filter", "model"):
        return text
    if isinstance(value, bool):
        return f"{noun(key)} {'on' if value else 'off'}"
    if key in _COUNTS and is_number(value):
        return _COUNTS[key].format(text).replace("every 1 steps", "every step")
    return f"{noun(key)} {text}"


def phrases(settings: Settings) -> str:
    return ", ".join(phrase(key, value) for key, value in settings.items() if value is not None)


def heading(settings: Settings, chosen: tuple[str, ...] = ()) -> str:
    """A line for the filter and one for the problem. The `chosen` keys are named even if they are minor."""
    given = {key.removesuffix(".name"): value for key, value in settings.items() if value is not None}
    given |= {"truth.model": given["truth.function"]} if "truth.function" in given else {}
    for group in ("model", "observation", "filter"):
        is_another = group == "filter" and given.get(group) != "custom"  # a sweep gives the function to every filter
        if (function := given.get(f"{group}.function")) and not is_another:
            own = "own model" if group == "model" else "by an unnamed function"
            given[group] = own if "<lambda>" in str(function) else function
    unused = {"observation.stride"} if "observation.function" in given else set()
    if given.get("observation") in ("moving", "slow"):
        unused.add("observation.stride")
    if "observation.file" in given:
        unused |= {"observation.every", "initial.near_truth"}
    if "initial.file" in given or "initial.mean" in given:
        unused.add("initial.near_truth")
    method = ["case", "filter", *(key for key in given if key.startswith("filter.") and key != "filter.function")]
    problem = [*_PROBLEM, "observation.file", *(key.removesuffix(".name") for key in chosen)]
    problem = [key for key in problem if key not in (*method, *unused)]
    return "\n".join(filter(None, (phrases({key: given.get(key) for key in keys}) for keys in (method, problem))))
