"""Models as they come: on one vector, with forcing, failing now and then, and with limits on their states."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas
import pytest
import torch
import xarray
from helpers import FILTERS, ONE_STATE, analyse, every_second, identity, lorenz96, scores, series, stop_after
from hypothesis import given
from hypothesis import strategies as st

import torchdarn as td
from torchdarn.numerics.limits import Limits

pytestmark = pytest.mark.filterwarnings("ignore:In experiment")
RNG = np.random.default_rng(0)
MEMBERS, VALUES = 2 + RNG.normal(size=(10, 8)), 2 + RNG.normal(size=(3, 4))
each_filter = pytest.mark.parametrize("name", FILTERS)


def swing(x):
    return [x[1], -np.sin(x[0])]


def height(x):
    return -np.cos(x[0])


def pendulum(tendency, operator, filter):
    observations = td.Observations([2, 3], [-0.6, -0.7], operator, 0.01)
    return td.assimilate(td.ODE(tendency, 0.2), MEMBERS[:, :2] / 2, observations, filter)


@pytest.mark.parametrize("name", ["etkf", "ietkf_rn", "guarded_map", "ienks"])
def test_one_vector_functions_equal_their_batched_forms(name):
    batched = pendulum(
        lambda x: np.stack([x[..., 1], -np.sin(x[..., 0])], -1), lambda x: -np.cos(x[..., :1]), FILTERS[name]()
    )
    torch.testing.assert_close(pendulum(td.PerMember(swing), td.PerMember(height), FILTERS[name]()).mean, batched.mean)


def test_an_executor_changes_no_number():
    serial = pendulum(td.PerMember(swing), td.PerMember(height), td.ETKF())
    for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))):
        with pool:
            assert torch.equal(
                pendulum(td.PerMember(swing, pool), td.PerMember(height, pool), td.ETKF()).mean, serial.mean
            )
        with pytest.raises(RuntimeError, match="shutdown"):  # the executor's fault is no member's
            pendulum(td.PerMember(swing, pool), td.PerMember(height), td.ETKF())


def test_a_one_vector_function_may_be_torch_code_with_all_the_extras():
    def step(t, x, parameters, inputs, step):
        return torch.stack([x[0] * parameters[0] + inputs[0] + step + t])

    observations = td.Observations([2], [np.nan], identity, 1.0)
    result = td.assimilate(
        td.PerMember(step), [[1, 2], [1, 3]], observations, td.ETKF(), parameters=1, inputs=[10, 20], dt=0.5
    )
    assert result.ensemble[0, :, 0].tolist() == [12 * 2 + 21.5, 13 * 3 + 21.5]


@pytest.mark.parametrize("function", [swing, lambda x: np.array([x[1], -x[0]]), lambda x: [float(x[0]), 0.0]])
def test_the_error_for_a_one_vector_function_names_the_wrapper(function):
    with pytest.raises(td.InputError, match="PerMember"):
        pendulum(function, lambda x: x[..., :1], td.ETKF())


def stepped(model, steps=40, **options):
    observations = td.Observations([steps], [np.nan], identity, 1.0)
    return td.assimilate(model, [[0.0], [0.0]], observations, td.ETKF(), keep="steps", **options).step_mean[0, :, 0]


@pytest.mark.parametrize("form", ["array", "frame", "file", "file with steps"])
def test_row_k_of_the_inputs_takes_step_k_to_the_next(tmp_path, form):
    rain = np.arange(40.0) ** 2
    frame = pandas.DataFrame({"sun": -rain, "rain": rain}).rename_axis("step")
    frame.to_csv(tmp_path / "rain.csv", index=form == "file with steps")
    given = {"array": frame.to_numpy(), "frame": frame}.get(form, tmp_path / "rain.csv")
    np.testing.assert_array_equal(stepped(lambda x, inputs: 0 * x + inputs[1], dt=0.1, inputs=given)[1:], rain)
    ode = td.ODE(lambda x, inputs: 0 * x + inputs[1], 0.1, substeps=3)  # every stage has its own step's row
    np.testing.assert_allclose(stepped(ode, inputs=given)[1:], 0.1 * rain.cumsum())


def test_step_is_exact_and_a_default_is_kept():
    assert stepped(lambda x, step: 0 * x + step, dt=0.1)[1:].tolist() == list(range(40))
    assert stepped(lambda x, step=0.5, inputs=2: x + step * inputs)[-1] == 40
    assert stepped(lambda x, step=0.5, inputs=2: 0 * x + step * inputs, inputs=np.full(40, 3))[-1] == 3 * 39
    assert stepped(lambda inputs, t: inputs + t, steps=3)[-1] == 3  # the state, as networks often call it


DAYS = pandas.date_range("2024-01-01", periods=6)


@pytest.mark.parametrize(
    ("model", "inputs", "message"),
    [
        (lambda x, inputs: x, None, "has an argument inputs, and the run was given none"),
        (identity, np.ones(5), "neither the model nor the operator"),
        (lambda x, inputs: x, np.ones(3), "3 rows, and the run to step 4 needs 4"),
        (lambda x, inputs: x, [1, np.nan, 1, 1], r"inputs must be finite, got nan at index \[1\]"),
        (lambda x, inputs: x, pandas.Series(1.0, DAYS[2:]), "inputs has no row for 2024-01-02"),
    ],
)
def test_inputs_that_do_not_fit_are_refused(model, inputs, message):
    observations = td.Observations(pandas.Series(1.0, DAYS[1:]), operator=identity, noise=1.0, step_length="1d")
    with pytest.raises(td.InputError, match=message):
        td.assimilate(model, [[0.0], [1.0]], observations, td.ETKF(), inputs=inputs)


def root(x):
    if x[0] < 0:
        raise ArithmeticError("no root")
    return np.sqrt(x)


def failing_members(lost=(11, 37)):
    members = np.random.default_rng(1).normal(4, 0.7, (50, 2))
    members[list(lost), 0] = -0.1
    return members, np.delete(members, lost, axis=0)


@pytest.mark.parametrize(
    ("model", "operator", "noise", "named"),
    [
        (lambda x: x**0.5, identity, 0.0, "the model failed for member 37 at step 1 .it gave NaN"),
        (td.PerMember(root), identity, 0.1, "the model failed for member 37 at step 1 .ArithmeticError: no root"),
        (identity, lambda x: x.log(), 0.0, "the operator failed for member 37 at step 3"),
    ],
)
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_failed_member_is_named(model, operator, noise, named, backend):
    given = model, failing_members([37])[0], td.Observations([3], [[1.0, 1.0]], operator, 0.1)
    with pytest.warns(UserWarning, match=f"{named}.*failed_members"):
        result = td.assimilate(*given, td.ETKF(exact_noise=True), noise, backend=backend)
    assert result.status == ["diverged"] and "member 37" in result.failures[0]


@pytest.mark.parametrize("filter", [td.ETKF(), td.DEnKF(), td.EAKF(), td.EnKF()])
@pytest.mark.parametrize(("model", "operator"), [(td.PerMember(root), lambda x: x**3), (identity, lambda x: x.log())])
def test_the_analysis_is_that_of_the_other_members(filter, model, operator):
    observations = td.Observations([2], [[2.5, 1.5]], operator, 0.1)
    everyone, others = failing_members()
    batch = np.stack([everyone, abs(everyone)])
    result, alone = (
        td.assimilate(model, batch, observations, filter, failed_members="replace"),
        td.assimilate(model, others, observations, filter),
    )
    torch.testing.assert_close(result.mean[0], alone.mean[0])
    assert isinstance(filter, td.EnKF) or torch.allclose(result.spread[0], alone.spread[0])
    assert result.diagnostics["replaced_members"].tolist() == [[2], [0]] and result.failures[1] is None
    assert len(result.ensemble[0].unique(dim=0)) == 50


@pytest.mark.parametrize("name", [name for name in FILTERS if name not in ONE_STATE])  # they refuse it
def test_every_filter_goes_on_past_a_failed_member(name):
    def model(x):
        return torch.where(x[..., :1] == MEMBERS[4, 0], torch.nan, lorenz96(x))

    observations = td.Observations([2, 3, 5], VALUES, every_second, 1.0)
    result = td.assimilate(model, MEMBERS, observations, FILTERS[name](), failed_members="replace")
    assert result.status == ["ok"] and result.failures[0].startswith("1 member was replaced")
    if name == "guarded_map_one_run":
        others = td.assimilate(model, np.delete(MEMBERS, 4, 0), observations, td.GuardedMAP(model_runs=1))
        torch.testing.assert_close(result.mean[:, 0], others.mean[:, 0])


def test_too_many_failures_end_the_experiment():
    given = (
        lambda x: x**0.5,
        failing_members(range(10))[0],
        td.Observations([1], [[2.0, 2.0]], identity, 1.0),
        td.ETKF(),
    )
    assert td.assimilate(*given, failed_members="replace", failed_share=0.2).status == ["ok"]
    result = td.assimilate(*given, failed_members="replace", failed_share=0.19)
    assert result.diverged_at == [1] and "10 of 50 had failed, over failed_share=0.19" in result.failures[0]


def test_an_analyser_replaces_members_that_are_handed_in_as_nan():
    everyone, others = failing_members()
    analysers = [td.Analyser(td.ETKF(), identity, 1.0, failed_members="replace") for _ in range(2)]
    found = analysers[0].analyse(np.where(everyone < 0, np.nan, everyone), [3.0, 3.0])
    np.testing.assert_allclose(found.mean(0), analysers[1].analyse(others, [3.0, 3.0]).mean(0))
    assert "member 11 and 1 more" in analysers[0].failures[0]


ONE_VECTOR = """
import numpy as np
def step(x, inputs, parameters, step):
    if step == 1 and x[0] > 3:
        raise OverflowError("too high")
    return 0.9 * x + parameters * inputs
def read(x):
    return x[0]
"""


def test_the_command_line_has_all_of_it_and_resumes(run, tmp_path):
    (tmp_path / "one_vector.py").write_text(ONE_VECTOR)
    (tmp_path / "obs.csv").write_text("date,level\n2024-01-01,1\n2024-01-04,2\n2024-01-06,3\n")
    pandas.DataFrame({"rain": np.arange(6) / 5}, DAYS.rename("date")).to_csv(tmp_path / "rain.csv")
    members = np.column_stack([np.linspace(0.1, 3.6, 12), RNG.uniform(0.2, 0.8, 12)])
    np.savetxt(tmp_path / "members.csv", members, delimiter=",")
    command = (
        "model=custom model.function=one_vector.step model.per_member=true model.inputs=rain.csv "
        "initial.file=members.csv "
        "model.parameters=[gain] model.parameter_noise=0.01 observation=custom observation.function=one_vector.read "
        "observation.per_member=true observation.file=obs.csv observation.step_length=1d observation.variance=100 "
        "filter=etkf filter.bounds=[0,[null,1]] filter.transform=[false,true] failed_members=replace smooth=1"
    )
    stop_after(run, command, 2)
    summary, names = run(command, "out"), {}
    exec(ONE_VECTOR, names)
    observations = td.read_observations("obs.csv", td.PerMember(names["read"]), 100.0, step_length="1d")
    options = {"inputs": "rain.csv", "parameters": 1, "parameter_noise": 0.01, "failed_members": "replace", "smooth": 1}
    filter = td.ETKF(bounds=(0, [None, 1]), transform=[False, True])
    expected = td.assimilate(td.PerMember(names["step"]), members, observations, filter, **options)
    data, (entry,) = xarray.load_dataset(summary["folder"] / "analysis.nc"), summary["experiments"]
    for name in ("mean", "smoothed", "smoothed_spread"):
        np.testing.assert_allclose(data[name], getattr(expected, name))
    assert entry["failure"] == expected.failures[0] and "too high" in entry["failure"]
    assert entry["replaced_members"] == series(summary).replaced_members.sum() > 0


@each_filter
@pytest.mark.parametrize("as_ode", [False, True])
def test_the_model_is_given_no_state_out_of_bounds(name, as_ode):
    seen, filter = [], FILTERS[name]()
    holder = getattr(filter, "inner", filter)
    holder.guard = td.Guard(bounds=(0, 3), widen=False)

    def model(x):
        seen.extend(x.aminmax())
        return 1.2 * x.roll(1, -1) - 1

    observations = td.Observations([2, 5], -VALUES[:2], every_second, 0.1)
    filter = td.IEnKS(bounds=(0, 3)) if name == "ienks" else filter
    result = td.assimilate(td.ODE(model, 0.5) if as_ode else model, MEMBERS, observations, filter, 0.3)
    result.forecast(2)
    assert (min(seen), max(seen)) == (0, 3) and result.ensemble.min() >= 0


def test_bounds_hold_in_a_kernel_too():
    given = td.Lorenz96(8), MEMBERS, td.Observations([9], VALUES[:1], every_second, 1.0), td.ETKF(bounds=(0, 3))
    torch.testing.assert_close(td.assimilate(*given).mean, td.assimilate(*given, backend="torch").mean)
    assert td.assimilate(*given).forecast_mean.max() < 3.5


@pytest.mark.parametrize("filter", [td.ETKF, td.EAKF, td.GuardedMAP, td.IEnKS])
def test_a_transformed_variable_gets_the_kalman_update_of_its_logarithm_or_logit(filter):
    inner = RNG.normal(size=(20, 3))

    def outward(z):
        return torch.stack([2 + z[..., 0].exp(), 5 * z[..., 1].sigmoid(), z[..., 2]], -1)

    def inward(x):
        return torch.stack([(x[..., 0] - 2).log(), (x[..., 1] / 5).logit(), x[..., 2]], -1)

    bounds, values = ([2, 0, None], [None, 5, None]), [[-3.0, 2.0, 1.0], [-2.0, 1.0, 0.0]]
    plain = td.assimilate(identity, inner, td.Observations([1, 3], values, identity, 1.0), filter(), 0.1)
    given = identity, outward(torch.tensor(inner)), td.Observations([1, 3], values, inward, 1.0)
    result = td.assimilate(*given, filter(bounds=bounds, transform=True), 0.1)
    torch.testing.assert_close(result.ensemble, outward(plain.ensemble), rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(result.mean[:, -1], result.ensemble.mean(1))


def test_the_model_is_run_again_in_the_transformed_space():
    def model(x):
        return x / (1 + x)

    inner, bounds = RNG.normal(-1, 1, (20, 1)), {"bounds": (0, None), "transform": True}
    plain, result = (
        td.assimilate(step, members, td.Observations([2], [-2.5], operator, 0.01), td.GuardedMAP(rotate=False, **own))
        for step, members, operator, own in (
            (lambda z: model(z.exp()).log(), inner, identity, {"bounds": "off"}),
            (model, np.exp(inner), torch.log, bounds),
        )
    )
    assert result.diagnostics["model_runs"] > 1
    torch.testing.assert_close(result.ensemble, plain.ensemble.exp())


@each_filter
def test_transformed_members_do_not_pile_up_on_the_bound(name):
    filter = FILTERS[name]()
    holder = getattr(filter, "inner", filter)
    holder.guard, holder.transform = None if name == "ienks" else td.Guard(bounds=(0, None), widen=False), True
    if name in ("linear_rn", "inversion_rn", "ienks"):
        with pytest.raises(td.InputError, match=r"needs a linear|transform needs bounds"):
            analyse(filter, abs(MEMBERS), np.zeros(4), every_second)
    else:
        assert analyse(filter, abs(MEMBERS), np.zeros(4), every_second, 0.1).ensemble.min() > 0


@given(st.lists(st.floats(-8, 8), min_size=4, max_size=4))
def test_the_transform_goes_there_and_back(values):
    lower, upper = torch.tensor([[1, -torch.inf, -2, 0], [torch.inf, 3, 7, 1]]).double()
    limits, inner = (
        Limits(lower, upper, torch.tensor([True, True, True, False])),
        torch.tensor(values).double().expand(1, 2, 4),
    )
    torch.testing.assert_close(limits.inward(limits.outward(inner)), inner)


def test_an_operator_that_looks_for_parameters_in_the_state_is_told_where_they_are():
    with pytest.raises(td.InputError, match=r"shape \[2, 3, 7\].*in an argument `parameters`"):
        analyse(td.ETKF(), MEMBERS, [0.0], lambda x: x[..., [7]], parameters=1)


def test_parameters_drift_by_their_own_noise():
    observations = td.Observations([25], [np.nan], lambda x: x, 1.0)
    options = {"parameters": 2, "parameter_noise": [0.04, 0]}
    result = td.assimilate(
        lambda x, parameters: x, np.zeros((9, 3)), observations, td.ETKF(exact_noise=True), 0.16, **options
    )
    np.testing.assert_allclose(result.spread[0, 0], [2, 1, 0], atol=1e-5)


def test_a_twin_run_with_inputs(run, tmp_path):
    (tmp_path / "forced.py").write_text("def step(x, inputs):\n    return 0.5 * x + inputs\n")
    np.savetxt(tmp_path / "rain.csv", 10.0 * (np.arange(30) % 3))
    model = "model=custom model.function=forced.step model.size=1 model.inputs=rain.csv model.noise=0.01"
    summary = run(f"{model} observation=linear filter=etkf steps=30 burn_in=15")
    truth = series(summary).truth[:, 0].to_numpy()
    np.testing.assert_allclose(truth[1:] - 0.5 * truth[:-1], 10.0 * (np.arange(1, 30) % 3), atol=0.4)
    assert (scores(summary) < 0.2).all()
