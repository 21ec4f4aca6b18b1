"""The scoreboard's settings. Each method is an `experiment=` config, which cites its source."""

from dataclasses import dataclass

from torchdarn.config import composing


@dataclass(frozen=True)
class Setting:
    title: str
    listed: dict[str, float]  # by experiment; guarded_map takes the setting of the first
    best: tuple[float, str]  # the best score listed for it with at most these members, and whose it is
    repeats: int = 8
    window: tuple[str, ...] = ()  # the published one, where a config runs longer
    smaller: tuple[str, ...] = ()  # for the quick size

    @property
    def guarded(self) -> str:
        """The name of guarded_map's run."""
        return f"guarded_map_on_{next(iter(self.listed))}"

    def commands(self, quick: bool) -> dict[str, list[str]]:
        found = {name: [f"experiment={name}"] for name in self.listed}
        first = next(iter(found.values()))
        config = composing.plain(composing.compose(first))
        tuned = [key for key, value in config["filter"].items() if value is not None and key != "name"]
        cold = ["initial.near_truth=false", "initial.variance=null"] * config["initial"]["near_truth"]
        found[self.guarded] = [*first, "filter=guarded_map", *(f"filter.{key}=null" for key in tuned), *cold]
        size = [f"repeats={self.repeats}", *self.window]
        if quick:
            size = ["repeats=2", f"steps={3 * config['observation']['every']}", "burn_in=0", *self.smaller]
        return {name: [*own, *size, *_BARE] for name, own in found.items()}


_BARE = ("baseline=false", "diagnostics=false", "log.tensorboard=false", "device=cpu")
_CYCLES = ("steps=1000",)
_ONE_STATE = {"sakov_oke_optimal_interpolation": 0.95, "sakov_oke_var3d": 0.41, "sakov_oke_ekf": 0.24}

SETTINGS = (
    Setting(
        "Lorenz-96, N = 24",
        {"sakov_oke_etkf": 0.18, "sakov_oke_enkf_n": 0.21} | _ONE_STATE,
        (0.18, "ETKF"),
        window=_CYCLES,
    ),
    Setting("Lorenz-96, N = 40", {"sakov_oke_denkf": 0.18, "sakov_oke_enkf": 0.22}, (0.18, "DEnKF"), window=_CYCLES),
    Setting("Lorenz-96, N = 7", {"sakov_oke_letkf": 0.22, "sakov_oke_eakf": 0.23}, (0.22, "LETKF"), window=_CYCLES),
    Setting("Lorenz-96, every 4 steps, N = 20", {"sakov_oke_var4d": 0.37}, (0.31, "IEnKS-N, lag 4")),
    Setting("Lorenz-96, every 8 steps, N = 10", {"bocquet_2016_ienks": 0.42}, (0.42, "local IEnKS")),
    Setting("Lorenz-96, every 12 steps, N = 25", {"sakov_2012_ienks": 0.46}, (0.46, "IEnKS")),
    Setting("Lorenz-96, half observed, N = 40", {"spantini_2019_ienks": 0.52}, (0.52, "IEnKS, lag 2"), repeats=4),
    Setting("Lorenz-63, N = 10", {"lorenz63_ienks": 0.31, "lorenz63_etkf": 0.60}, (0.31, "IEnKS")),
    Setting("Lorenz-63, N = 800", {"lorenz63_particle": 0.28}, (0.28, "particle")),
    Setting("Lorenz-63, R = 8, N = 50", {"lorenz63_rhf": 0.94}, (0.87, "EAKF")),
    Setting("Lorenz-63, through x³, N = 100", {"mandel_2016_enkf": 0.20}, (0.20, "EnKF"), repeats=4),
    Setting("Two-scale Lorenz, N = 20", {"wilks_2005_enkf_n": 0.27}, (0.27, "EnKF-N"), 4, smaller=("model.fast=4",)),
    Setting("Kuramoto-Sivashinsky, N = 16", {"bocquet_2019_letkf": 0.11}, (0.11, "LETKF"), repeats=1),
    Setting("Lorenz-96, steep operator, N = 21", {"steep_ienks": 0.27}, (0.185, "SIEnKS"), repeats=2),
    Setting(
        "Ocean, m = 16,641, N = 25",
        {"sakov_oke_qg_letkf": 0.64},
        (0.58, "EAKF"),
        repeats=4,
        smaller=("model.side=25", "observation.count=20"),
    ),
    Setting("Arctan, m = 10,000, N = 20", {"arctan_ensf": 0.20}, (0.20, "EnSF"), 1, smaller=("model.size=200",)),
)
