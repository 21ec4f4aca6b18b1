"""Readings as they come: at any time, twice at one time, out of order, without error, and from changing sensors."""

import datetime
import tracemalloc

import cftime
import numpy as np
import pandas
import pytest
import scipy.linalg
import torch
from helpers import identity

import torchdarn as td

RNG = np.random.default_rng(0)
MEMBERS, VALUES = RNG.normal(size=(8, 2)), RNG.normal(size=(6, 1))
TIMES, DRIFT = np.array([0.3, 0.31, 2.0, 2.0, 2.7, 9.1]), np.array([[0.0, 1], [0, 0]])


def first(x):
    return x[..., :1]


def glide(x, dt):
    return torch.stack([x[..., 0] + dt * x[..., 1], x[..., 1]], -1)


def white_acceleration(dt):
    return 0.2 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


def kalman(noise, times=TIMES, values=VALUES, H=None, R=0.5):
    x, P, H, means = MEMBERS.mean(0), np.cov(MEMBERS.T), np.eye(2)[:1] if H is None else H, []
    for dt, y in zip(np.diff([0, *times]), values, strict=True):
        F = scipy.linalg.expm(DRIFT * dt)
        x, P = F @ x, F @ P @ F.T + noise(dt)
        gain = P @ H.T @ np.linalg.pinv(H @ P @ H.T + (R if np.ndim(R) else R * np.eye(len(H))))
        x, P = x + gain @ (y - H @ x), P - gain @ H @ P
        means.append(x)
    return np.array(means)


@pytest.mark.parametrize("filter", [td.GuardedMAP(guard=False), td.ETKF(exact_noise=True), td.EKF()])
@pytest.mark.parametrize(
    ("model", "noise", "exact"),
    [
        (glide, white_acceleration, white_acceleration),
        (
            td.ODE(lambda x: torch.stack([x[..., 1], 0 * x[..., 1]], -1), 0.5),
            [0.1, 0.3],
            lambda dt: dt * np.diag([0.1, 0.3]),
        ),
    ],
)
def test_irregular_times_give_the_continuous_discrete_kalman_filter(filter, model, noise, exact):
    result = td.assimilate(model, MEMBERS, td.Observations(TIMES, VALUES, first, 0.5, irregular=True), filter, noise)
    assert result.mean[0].numpy() == pytest.approx(kalman(exact), abs=1e-7)
    assert result.to_xarray().step.values.tolist() == [1, 2, 3, 4, 5, 6]


def test_a_right_hand_side_gets_the_real_time_and_a_built_in_model_its_own_steps():
    nothing = td.Observations(TIMES + 5, np.nan * VALUES, first, 1.0, irregular=True, start=5.0)
    result = td.assimilate(td.ODE(lambda x, t: 0 * x + np.cos(t), 0.1), MEMBERS, nothing, td.ETKF())
    assert result.mean[0, :, 0].numpy() == pytest.approx(MEMBERS[:, 0].mean() + np.sin(TIMES + 5) - np.sin(5), abs=1e-6)
    members = RNG.normal(size=(4, 3))
    runs = [
        td.Observations(*own, first, 1.0, irregular=way)
        for own, way in ((([0.07], [1.0]), True), (([7], [1.0]), False))
    ]
    assert torch.allclose(*(td.assimilate(td.Lorenz63(dt=0.01), members, own, td.ETKF()).mean for own in runs))


def test_irregular_dates_from_a_file_in_pieces_and_with_few_members(tmp_path):
    dates = pandas.Timestamp("2024-05-01") + pandas.to_timedelta([0, 61, 200, 4000], "s")
    frame = pandas.DataFrame({"east": VALUES[:4, 0]}, dates.rename("time"))
    frame.to_csv(tmp_path / "track.csv")
    options, given = (
        {"operator": first, "noise": 0.5, "irregular": True, "step_length": "1min"},
        (td.GuardedMAP(), white_acceleration),
    )
    whole = td.assimilate(glide, MEMBERS[:2], td.read_observations(tmp_path / "track.csv", **options), *given, smooth=1)
    result = td.assimilate(glide, MEMBERS[:2], td.Observations(frame[:2], **options), *given)
    result = td.assimilate(glide, result, td.Observations(frame[2:], **options), *given)
    assert torch.equal(result.mean, whole.mean[:, 2:]) and whole.smoothed.isfinite().all()
    intervals = []
    td.assimilate(lambda x, dt: intervals.append(dt) or x, MEMBERS, td.Observations(frame, **options), td.ETKF())
    assert intervals[-3:] == pytest.approx([61 / 60, 139 / 60, 3800 / 60])


def test_a_noise_for_a_unit_of_time_is_fitted():
    times = np.cumsum(RNG.exponential(size=60))
    walk = np.cumsum(2 * np.diff([0, *times]) ** 0.5 * RNG.normal(size=60))
    seen = td.Observations(times, walk, identity, 1e-4, irregular=True)
    fitted = td.fit(identity, MEMBERS[:, :1], seen, td.GuardedMAP(), 0.01, unknown="model_noise", progress=False)
    assert fitted.model_noise == pytest.approx(np.mean(np.diff(walk) ** 2 / np.diff(times)), rel=0.06)


@pytest.mark.parametrize("own_variances", [False, True])
def test_unsorted_and_repeated_readings_are_all_used(own_variances, tmp_path):
    steps, variances = [3, 1, 3, 6, 3, 2], np.full((6, 1), 0.5) if own_variances else None
    pandas.DataFrame({"step": steps, "sensor": "a", "value": VALUES[:, 0]}).to_csv(tmp_path / "long.csv", index=False)
    with pytest.warns(UserWarning, match="Took the mean"):
        records = [td.read_observations(tmp_path / "long.csv", first, 0.5)]
    order = np.argsort(steps)
    wanted = kalman(lambda dt: 0, np.sort(steps), VALUES[order])[[0, 1, 4, 5]]
    for seen in [*records, td.Observations(steps, VALUES, first, 9.0 if own_variances else 0.5, variances=variances)]:
        assert td.assimilate(lambda x: glide(x, 1), MEMBERS, seen, td.ETKF()).mean[0].numpy() == pytest.approx(wanted)


def test_repeated_angles_are_merged_on_one_turn_and_counts_are_not_merged():
    assert td.Observations([1, 1], [358.0, 4.0], first, 1.0, period=360).values.item() % 360 == pytest.approx(1)
    with pytest.raises(td.InputError, match="irregular=True"):
        td.Observations([1, 1], [2, 3], first, likelihood=torch.distributions.Poisson)


@pytest.mark.parametrize("R", [np.diag([0, 0.5]), np.ones((2, 2)), np.zeros((2, 2))])
@pytest.mark.parametrize("filter", [td.GuardedMAP(guard=False), td.ETKF(exact_noise=True)])
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_singular_noise(R, filter, unit):
    values, seen = RNG.normal(size=(6, 2)), lambda noise: td.Observations(range(1, 7), unit * values, identity, noise)
    result = td.assimilate(lambda x: glide(x, 1), unit * MEMBERS, seen(unit**2 * R), filter, 0.3 * unit**2)
    wanted = kalman(lambda dt: 0.3 * np.eye(2), range(1, 7), values, np.eye(2), R)
    assert result.mean[0].numpy() / unit == pytest.approx(wanted, abs=1e-4)


def test_the_sensors_of_an_analyser_may_change():
    calls = [
        (first, [1.0], [1.0, np.nan]),
        (identity, [0.5, 2.0], [0.5, 2.0]),
        (lambda x: x[..., 1:], [1.5], [np.nan, 1.5]),
    ]
    changing, steady, members = (
        td.Analyser(td.GuardedMAP(), first, 0.5),
        td.Analyser(td.GuardedMAP(), identity, 0.5),
        [MEMBERS] * 2,
    )
    for operator, values, padded in calls:
        members = changing.analyse(members[0], values, operator=operator), steady.analyse(members[1], padded)
        assert members[0].mean(0) == pytest.approx(members[1].mean(0))
    with pytest.raises(td.InputError, match="For a late reading"):
        changing.analyse(members[0], [1.0], step=2)


def test_a_forecast_holds_little_more_than_it_returns_and_huge_inputs_are_refused():
    result = td.assimilate(identity, MEMBERS, td.Observations([1], [1.0], first, 1.0), td.ETKF())
    result.forecast(100)  # it loads the kernel, whatever tests ran before
    tracemalloc.start()
    result.forecast(500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * 200
    with pytest.raises(td.InputError, match="Pass a smaller inputs"):
        td.assimilate(
            lambda x, inputs: x,
            MEMBERS,
            td.Observations([1], [1.0], first, 1.0),
            td.ETKF(),
            inputs=np.broadcast_to(0.0, (10**11, 1)),
        )


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
@pytest.mark.parametrize(("length", "steps"), [("1year", [1, 2, 5]), ("6month", [2, 4, 10])])
def test_months_count_in_a_model_calendar(calendar, length, steps):
    start, *times = (cftime.datetime(year, 6, 30, calendar=calendar) for year in (999, 1000, 1001, 1004))
    assert td.Observations(times, [1.0, 2, 3], lambda x: x, 1.0, step_length=length, start=start).steps == steps


@pytest.mark.parametrize("zone", [None, datetime.timezone(datetime.timedelta(hours=6))])
def test_dates_may_be_older_than_nanoseconds_can_count(zone):
    start, *times = (datetime.datetime(1659, 1, day, tzinfo=zone) for day in (1, 2, 5))
    assert td.Observations(times, [1.0, 2], lambda x: x, 1.0, step_length="1d", start=start).steps == [1, 4]


def test_a_start_without_a_zone_is_in_that_of_the_times():
    times = pandas.date_range("2024-03-02", periods=2, tz="Etc/GMT-6")
    found = td.Observations(times, [1.0, 2], lambda x: x, 1.0, step_length="6h", start=np.datetime64("2024-03-01"))
    assert found.steps == [4, 8]
