"""From the fields of a finished run on given observations to its `Predictions`, and to its advice."""

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.localization.layout import localizes
from torchdarn.engine.run import Run
from torchdarn.engine.sources import Given
from torchdarn.filters.contract import innermost, traits_of
from torchdarn.numerics.covariance import Diagonal
from torchdarn.observations.likelihood import reading_moments
from torchdarn.observations.record import Observations, bias_of, sensor_names, time_axis
from torchdarn.reporting import advice, consistency
from torchdarn.reporting.predictions import Normal, Predictions

FIELDS = ("predicted_mean", "predicted_spread", "analysed_mean", "analysed_spread")


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


@torch.no_grad()
def predictions_of(run: Run, fields: dict[str, Tensor]) -> Predictions:
    """The `FIELDS` are [batch, time, sensor]. A run has none of them if all its experiments diverged at once."""
    observations, source = run.description.observations, run.source
    assert isinstance(observations, Observations) and isinstance(source, Given)
    errors, count = source.schedule.errors, source.time_count
    readings = observations.values[..., :count, :].expand(run.cycler.batch, -1, -1)

    def normal(name: str) -> tuple[Normal, Tensor]:
        mean, spread = (fields.get(f"{name}_{part}", readings * torch.nan).to(readings) for part in ("mean", "spread"))
        if errors.likelihood is None:
            mean, noise = mean + bias_of(observations).to(mean), errors.all_variances()[:, :count].to(mean)
        else:
            mean, spread, noise = reading_moments(errors.likelihood, mean, spread)
        return Normal(_array(mean), _array(spread.square() + noise)), noise

    (forecast, noise), withheld = normal("predicted"), np.isin(range(readings.shape[-1]), run.description.withheld)
    return Predictions(
        steps=observations.steps[:count],
        times=time_axis(observations)[1][:count],
        sensors=sensor_names(observations),
        withheld=withheld,
        readings=_array(readings),
        forecast=forecast,
        noise=np.broadcast_to(_array(noise), readings.shape),
        analysis=normal("analysed")[0] if withheld.any() else None,
        period=None if errors.period is None else _array(errors.period),
        is_gaussian=errors.likelihood is None,
    )


def _is_undersampled(run: Run) -> bool:
    _, members, size = run.cycler.context.first_ensemble.shape
    filter = innermost(run.cycler.filter.settings)
    could_localize = traits_of(filter).localizes and run.cycler.filter.belief is None
    return could_localize and members <= size and not localizes(filter.localization)


def advice_for(run: Run, predictions: Predictions, series: dict[str, np.ndarray]) -> list[str | None]:
    """For each experiment that has not diverged. The `series` are [batch, time]."""
    sums, tunes_itself = consistency.InnovationSums.empty(run.cycler.batch), "widening" in series
    sums.add({name: series[name].T[len(predictions.steps) // 2 :] for name in consistency.SERIES if name in series})
    if predictions.is_gaussian and run.description.plan.diagnostics:
        noise = None if run.cycler.context.forecaster is None else run.cycler.context.forecaster.noise
        is_correlated = noise is not None and not isinstance(noise, Diagonal)
        known = advice.Circumstances(
            sums.often_inflated, tunes_itself, run.description.is_fitted, is_correlated, _is_undersampled(run)
        )
        found = advice.advise(predictions, series, known)
    else:
        found = [sums.advice(row, tunes_itself, run.description.is_fitted) for row in range(run.cycler.batch)]
    return [text if step < 0 else None for text, step in zip(found, run.cycler.diverged_at.tolist(), strict=True)]
