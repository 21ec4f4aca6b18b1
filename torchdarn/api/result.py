"""What `assimilate` returns."""

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.memory import Memory
from torchdarn.engine.ending import Ending
from torchdarn.engine.predictions import advice_for, predictions_of
from torchdarn.engine.run import Run
from torchdarn.engine.smoother import Smoothed
from torchdarn.engine.sources import Given
from torchdarn.errors import InputError
from torchdarn.filters.belief import Belief, of_rows, with_rows
from torchdarn.models.forecast import Forecaster
from torchdarn.numerics import inputs, memory_limit, statistics
from torchdarn.numerics.fields import Fields
from torchdarn.observations.record import Observations, bias_of, utc_offsets_of
from torchdarn.observations.selection import Moment, first_scored
from torchdarn.process.call import long_call
from torchdarn.reporting import scores
from torchdarn.reporting.labelled import Labels, as_dataset
from torchdarn.reporting.predictions import Predictions

if TYPE_CHECKING:
    from collections.abc import Sequence

    import xarray
    from matplotlib.figure import Figure


class Forecast(NamedTuple):
    mean: Tensor  # [batch, step, state]
    spread: Tensor
    ensemble: Tensor  # [batch, member, state], at the last step
    steps: list[int]


def _moments(ensemble: Tensor, belief: Belief | None, memory: Memory) -> tuple[Tensor, ...]:
    if belief is None:
        return statistics.mean_and_deviation(ensemble)
    limits, lost = belief.context.limits, ensemble[:, 0].isnan()
    estimate = belief.estimate(ensemble if limits is None else limits.inward(ensemble), memory)
    return tuple(part.masked_fill(lost, torch.nan) for part in estimate[:2])


@dataclass(frozen=True, repr=False)
class Result:
    """What `assimilate` returns. `time` counts the observation times. A diverged experiment is NaN from then on.

    Attributes:
        mean, spread: `[batch, time, state]`, of the analysis. A spread is the members' standard deviation.
        ensemble: `[batch, member, state]`, at the last time.
        status, diverged_at: "ok" and None, or "diverged" and its step, for each experiment.
        log_likelihood: `[batch]`, of all innovations, each taken as Gaussian.
        diagnostics: the cycle's series by name, each `[batch, time]`; NaN where nothing was observed.
        smoothed, smoothed_spread: `[batch, time, state]`, with `smooth`. Without it `IEnKS` gives its own mean.
        backend: what computed it.
        advice: a sentence for each experiment whose innovations do not fit.
        failures: a sentence for each experiment in which a member's model or operator failed.
        rmse: `[batch, time]`, of the mean without the parameters, if there is a `truth`.
        forecast_mean, forecast_spread: `[batch, time, state]`, just before each analysis.
        predicted_mean, predicted_spread: `[batch, time, sensor]`, of the operator on those members, with the bias and
            without the noise.
        step_mean, step_spread: `[batch, step, state]`, from step 0 on, with `keep="steps"`.
        members: `[batch, time, member, state]`, with `keep="members"`.
        weights, member_weights: `[batch, member]` of `ensemble`, and `[batch, time, member]` of `members`, if the
            filter weights them. Every mean, spread and score then uses them.
        revised: with `smooth`, in a run that goes on from another: the `steps` of that run's last times, and their
            smoothed `mean` and `spread`, now that the new observations are known.
    """

    mean: Tensor
    spread: Tensor
    ensemble: Tensor
    status: list[str]
    diverged_at: list[int | None]
    log_likelihood: Tensor
    diagnostics: dict[str, Tensor]
    smoothed: Tensor | None
    backend: str
    advice: list[str | None] = field(default_factory=list)
    rmse: Tensor | None = None
    forecast_mean: Tensor | None = None
    forecast_spread: Tensor | None = None
    predicted_mean: Tensor | None = None
    predicted_spread: Tensor | None = None
    step_mean: Tensor | None = None
    step_spread: Tensor | None = None
    members: Tensor | None = None
    smoothed_spread: Tensor | None = None
    failures: list[str | None] = field(default_factory=list)
    weights: Tensor | None = None
    member_weights: Tensor | None = None
    revised: Smoothed | None = None

    def __getstate__(self) -> dict[str, object]:
        """A user's model may not be fit to travel."""
        return {name: value for name, value in vars(self).items() if name not in ("_forecaster", "_belief", "_memory")}

    def __repr__(self) -> str:
        (batch, times, size), lost = self.mean.shape, self.status.count("diverged")
        text = f"batch={batch}, times={times}, state={size}, members={self.ensemble.shape[1]}, diverged={lost}"
        if self.rmse is not None and lost < batch:
            text += f", rmse={self.rmse[[status == 'ok' for status in self.status]].mean():.3g}"
        return f"Result({text})"

    def _own_labels(self) -> Labels:
        return vars(self).get("_labels") or Labels.plain(*self.mean.shape[1:])

    @long_call
    def forecast(self, steps: int) -> Forecast:
        """The members run on from the last time, with model noise; or the filter's one state, if it has no more.

        It has `mean` and `spread`, `[batch, step, state]`, the last `ensemble`, and the numbers of the `steps`.
        For dates, sensors and a plot, go on from this result with readings that are all NaN: see docs/data.md.
        """
        forecaster: Forecaster | None = vars(self).get("_forecaster")
        if forecaster is None:
            raise InputError("a copy of a Result has no model; call forecast on the one that assimilate returned")
        count, start = int(inputs.count(steps, "steps", high=10**9)), self._own_labels().steps[-1]
        memory_limit.require(count * (2 * self.mean[:, 0].numel() + 10), self.mean, "Lower steps")  # 10 for its number
        mean, spread = (self.mean.new_empty(len(self.mean), count, self.mean.shape[-1]) for _ in range(2))
        rows = self.ensemble.isfinite().all((1, 2)).nonzero()[:, 0]
        ensemble, limits = self.ensemble, forecaster.model.limits
        forecaster.model.forget_trace()
        belief, memory = vars(self)["_belief"], vars(self)["_memory"]
        with torch.set_grad_enabled(ensemble.requires_grad and torch.is_grad_enabled()):
            for step in range(start, start + count):
                if len(rows):
                    members = ensemble[rows] if limits is None else limits.inward(ensemble[rows])
                    if belief is None:
                        moved, _, spreads = forecaster.advance(members, step, 1, rows)
                    else:
                        moved, _, spreads, changed = belief.advance(members, of_rows(memory, rows), rows, step, 1)
                        memory = with_rows(memory, rows, changed)
                    moved = moved if limits is None else limits.outward(moved)
                    fine = spreads[:, 0].isfinite()
                    ensemble = ensemble.index_copy(0, rows, torch.where(fine[:, None, None], moved, torch.nan))
                    if not fine.all():
                        message = f"experiments {rows[~fine].tolist()} overflow at step {step + 1}, and have diverged"
                        warnings.warn(message, stacklevel=3)  # past the decorator
                    rows = rows[fine]
                mean[:, step - start], spread[:, step - start] = _moments(ensemble, belief, memory)
        return Forecast(mean, spread, ensemble, list(range(start + 1, start + count + 1)))

    def scores(self, since: Moment | None = None) -> "xarray.Dataset":
        """How well each reading was predicted, by `experiment` and `sensor`, with no need of a truth.

        The scores are `rmse`, `bias`, `crps`, `log_score`, `coverage` and `autocorrelation`, of the forecast with R
        included. Beside them stand those of persistence and of climatology, and at withheld sensors those of the
        analysis, such as `analysis_rmse`. Each has a twin such as `overall_rmse`, over a `group` of sensors: "all",
        "assimilated" or "withheld". docs/real-records.md has the definitions.

        Args:
            since: the first step or date that counts, in the record's own zone. Persistence and climatology learn from
                the readings before it.
        """
        found: Predictions | None = vars(self).get("_predictions")
        if found is None:
            raise InputError("a copy of a Result has no readings; call scores on the one that assimilate returned")
        if not found.is_gaussian and not np.isfinite(found.forecast.variance).any():
            raise InputError("scores need a likelihood whose distribution has a finite mean and variance")
        first = first_scored(found.steps, found.times, since, "since", vars(self).get("_utc_offsets"))
        return scores.as_dataset(found, first)

    def to_xarray(self) -> "xarray.Dataset":
        """Every array, with the observations and the truth, over `experiment`, `time`, `variable` and `sensor`.

        If the ensemble was a field, the arrays are on its grid. Those of a Dataset are named such as `sst_mean`.
        """
        data, fields = as_dataset(vars(self), self._own_labels()), self._own_labels().fields
        if fields is None:
            return data
        from torchdarn.reporting.on_grid import put_on_grid

        return put_on_grid(data, fields)

    def plot(
        self,
        variables: "Sequence[str | int] | str | int | None" = None,
        experiment: int = 0,
        sensors: "Sequence[str | int] | str | int | None" = None,
    ) -> "Figure":
        """The estimate and its band against the truth, and the observations against their forecast.

        Variables and sensors are chosen by name or place; by default the first few, and the parameters. A sensor's
        band includes its noise, so about 95 % of the readings should fall within it.
        """
        from torchdarn.reporting.plots.estimates import estimates_figure

        data, found = as_dataset(vars(self), self._own_labels()), vars(self).get("_predictions")
        if found is not None and "predicted_spread" in data:
            data["reading_spread"] = data.predicted_spread.dims, np.sqrt(found.forecast.variance)
        return estimates_figure(data, variables, experiment, sensors)


def _smoothed_means(fields: dict[str, Tensor], steps: list[int]) -> Tensor | None:
    """The analyses, overwritten wherever a later observation has been fitted back to them."""
    if "smoothed_step" not in fields:
        return None
    means, fitted, when = fields["analysis_mean"], fields.pop("smoothed_mean"), fields.pop("smoothed_step")
    listed = when.new_tensor(steps)
    columns = torch.searchsorted(listed, when.nan_to_num(0))
    wanted = listed[columns] == when
    wanted &= (when != 0) | ((when == 0).flip(1).cumsum(1).flip(1) == 1)  # step 0 has several fits: the last counts
    rows, times = wanted.nonzero().unbind(1)
    return means.index_put((rows, columns[rows, times]), fitted[rows, times])


def result_of(run: Run, fields: dict[str, Tensor], labels: Labels) -> Result:
    cycler, context = run.cycler, run.cycler.context
    assert isinstance(run.source, Given) and context.forecaster is not None
    tables = {name.partition(".")[2]: fields.pop(name) for name in list(fields) if name.startswith("diagnostics.")}
    diverged_at = [step if step >= 0 else None for step in cycler.diverged_at.tolist()]
    likelihood = tables.get("log_likelihood", cycler.ensemble.new_zeros(cycler.batch, 1)).nansum(1)
    smoothed, mean, truth = (
        _smoothed_means(fields, labels.steps),
        fields.pop("analysis_mean"),
        run.source.truth_at_times(),
    )
    fields.pop("smoother_rmse", None)
    observations, predictions = run.description.observations, predictions_of(run, fields)
    for name in ("analysed_mean", "analysed_spread"):
        fields.pop(name, None)
    if isinstance(observations, Observations) and observations.bias is not None and "predicted_mean" in fields:
        fields["predicted_mean"] = fields["predicted_mean"] + bias_of(observations).to(mean)
    revised = None
    if run.description.earlier is not None and "revised_mean" in fields:
        revised = Smoothed(
            0, run.description.earlier.held_times(), fields.pop("revised_mean"), fields.pop("revised_spread")
        )
    result = Result(
        revised=revised,
        mean=mean,
        spread=fields.pop("analysis_spread"),
        ensemble=cycler.whole_ensemble(),
        status=["ok" if step is None else "diverged" for step in diverged_at],
        diverged_at=diverged_at,
        log_likelihood=torch.where(cycler.diverged_at < 0, likelihood, -torch.inf),
        diagnostics=tables,
        smoothed=fields.pop("smoother_mean", smoothed),
        smoothed_spread=fields.pop("smoother_spread", None),
        failures=[cycler.failures.sentence(row) for row in range(cycler.batch)],
        backend=context.backend.description,
        advice=advice_for(run, predictions, {name: own.detach().cpu().numpy() for name, own in tables.items()}),
        rmse=None if run.scorer is None or truth is None else run.scorer.rmse(mean, truth),
        weights=None if cycler.belief is None else cycler.whole_estimate().weights,
        **fields,
    )
    vars(result).update(_labels=labels, _forecaster=context.forecaster)  # as fields, `asdict` would copy them
    vars(result).update(_predictions=predictions, _ending=run.ending(labels.variables))
    if isinstance(observations, Observations):
        vars(result).update(_utc_offsets=utc_offsets_of(observations))
    vars(result).update(_belief=cycler.belief, _memory={} if cycler.belief is None else cycler.memory)
    return result


def ending_of(result: Result) -> tuple[Ending, Fields | None]:
    if "_ending" not in vars(result):
        raise InputError(
            "a copy of a Result cannot be gone on from; pass the one that assimilate returned, or its logdir"
        )
    return vars(result)["_ending"], vars(result)["_labels"].fields
