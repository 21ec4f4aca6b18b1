"""A run folder never gives back the results of functions that have been edited since."""

import collections
import dataclasses
import enum
import functools
import json
import logging
import os
import pathlib
import time
import types

import numpy as np
import pandas
import pytest
import scipy.interpolate
import scipy.sparse
import torch
import xarray
from helpers import identity
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdarn as td
from torchdarn.inspection.reach import take_fingerprint

MEMBERS = np.random.default_rng(0).normal(size=(5, 2)) * [1, 1e-7]
SOURCE = """
import torch
TABLE = torch.tensor([{table}], dtype=torch.float64)
def helper(x): return {sign} * x
def model(x, step):
    small = {small} * x[..., 1:] + ({kick} * 1e-7 if step == {step} else 0)
    return torch.cat([0.9 * x[..., :1] + TABLE * (step > 1), small], -1)
def operator(x, step): return x[..., :1] * ({gain} if step >= {step} else 1) + helper(x[..., 1:])
def likelihood(h): return torch.distributions.Normal(h, {scale})
"""
USUAL = {"table": 0.1, "sign": 1, "small": 0.5, "kick": 1, "gain": 1, "scale": 1.0}


@pytest.fixture(autouse=True, scope="module")
def no_pictures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchdarn.reporting.plots.run_pictures.draw_run", lambda *_: None)
        patch.setattr("torchdarn.reporting.plots.innovations.innovations_figure", lambda *_: None)
        patch.setattr("torchdarn.reporting.plots.figures.save", lambda *_: None)
        yield


def from_cell(logdir, step, **edits):
    exec(SOURCE.format(**USUAL | edits, step=step), cell := {"__name__": "__main__"})
    seen = td.Observations([1, 3, 5], [0.3, 1.0, -0.5], cell["operator"], likelihood=cell["likelihood"])
    return td.assimilate(cell["model"], MEMBERS, seen, td.RHF(), logdir=logdir, backend="torch")


@settings(max_examples=12)
@given(st.sampled_from(sorted(USUAL)), st.sampled_from([-1, 1 + 1e-9, 2]), st.integers(0, 4))
def test_no_edit_gets_a_stale_result(tmp_path_factory, name, factor, step):
    folder, edit = tmp_path_factory.mktemp("run"), {name: USUAL[name] * (abs(factor) if name == "scale" else factor)}
    from_cell(folder, step)
    try:
        found = from_cell(folder, step, **edit)
    except td.InputError as error:
        assert "another logdir" in str(error)
    else:
        assert torch.equal(found.mean, from_cell(tmp_path_factory.mktemp("fresh"), step, **edit).mean)


def run(model, folder, last=5):
    return td.assimilate(
        model, MEMBERS, td.Observations(range(1, last + 1), np.ones((last, 2)), identity, 1.0), td.ETKF(), logdir=folder
    )


def test_the_same_cell_is_not_run_again_though_it_counts_its_calls(tmp_path):
    steps = []

    def model(x, step):
        steps.append(step)
        return 0.9 * x

    run(model, tmp_path)
    steps.clear()
    run(model, tmp_path)
    assert set(steps) == {0}


def test_an_edit_counts_only_for_the_steps_that_have_been_run(tmp_path):
    def forced_from(first):
        return lambda x, step: 0.9 * x + (step >= first)

    run(forced_from(99), tmp_path / "run", 3)
    with pytest.raises(td.InputError, match=r"model\.first has changed, and they give other numbers"):
        run(forced_from(2), tmp_path / "run")
    assert torch.equal(run(forced_from(4), tmp_path / "run").mean, run(forced_from(4), tmp_path / "fresh").mean)
    with pytest.raises(td.InputError, match="other functions"):
        run(forced_from(99), tmp_path / "run")


def test_a_model_that_reads_a_file_is_run_again_to_compare(tmp_path, capsys):
    path = str(tmp_path / "forcing.npy")

    def model(x, step):
        return 0.9 * x + np.load(path)[step]

    np.save(path, np.zeros(5))
    run(model, tmp_path / "run"), run(model, tmp_path / "run")
    assert "model.np.load is" in capsys.readouterr().err
    np.save(path, np.arange(5.0) > 2)
    with pytest.raises(td.InputError, match="other numbers"):
        run(model, tmp_path / "run")


def test_a_folder_of_an_earlier_release_opens_with_a_warning(tmp_path):
    first, record = run(identity, tmp_path), json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(
        json.dumps({key: own for key, own in record.items() if key not in ("code", "extents")})
    )
    with pytest.warns(UserWarning, match="cannot be known"):
        assert torch.equal(run(identity, tmp_path).mean, first.mean)


def test_the_command_line_refuses_an_edited_module(run, tmp_path, monkeypatch):
    (tmp_path / "edited.py").write_text("RATE = 0.9\ndef step(x):\n    return RATE * x\n")
    command = "filter=etkf model=custom model.function=edited.step model.size=2 model.spin_up=2 "
    command += "observation=linear steps=4 repeats=1"
    assert run(command, "out")["experiments"] == run(command, "out")["experiments"]
    monkeypatch.setattr("edited.RATE", 0.8)
    with pytest.raises(td.InputError, match=r"edited\.step\.RATE has changed"):
        run(command, "out")


def in_module(value):
    module = types.ModuleType("constants")
    module.RATE = value
    return lambda x: module.RATE * x


def in_class(value):
    class Model:
        rate = value

        def __call__(self, x):
            return self.rate * x

    return Model()


def in_network(value):
    torch.nn.init.constant_((layer := torch.nn.Linear(1, 1, bias=False)).weight, value)
    return torch.nn.Sequential(layer)


def with_attribute(value):
    frame = pandas.DataFrame({"rain": [1.0]})
    frame.area = value
    return frame


def holding(make):
    return lambda value: (lambda held: lambda x: (held, x))(make(value))


@pytest.mark.parametrize(
    "make",
    [
        *(in_module, in_class, in_network),
        lambda value: functools.partial(np.multiply, value),
        lambda value: lambda x, rate=value: rate * x,
        lambda value: torch.no_grad()(lambda x: value * x),
        holding(lambda value: functools.cache(lambda: value)),
        holding(lambda value: np.r_[np.zeros(5000), value]),
        holding(lambda value: [0.0] * 50 + [value]),
        holding(lambda value: {"rate": (1, value)}),
        holding(lambda value: types.SimpleNamespace(rate=value)),
        holding(lambda value: pandas.DataFrame({"rate": [value]}, pandas.date_range("2020", periods=1))),
        holding(lambda value: np.poly1d([value, 0])),
        holding(lambda value: collections.defaultdict(float, {7: value})),
        holding(lambda value: collections.namedtuple("Rates", "rate")(value)),
        holding(lambda value: dataclasses.make_dataclass("Rates", ["rate"], frozen=True, slots=True)(value)),
        holding(lambda value: enum.Enum("Rates", {"rate": value}).rate),
        holding(lambda value: type("Rates", (dict,), {})(rate=value)),
        holding(lambda value: type("Rate", (float,), {})(value)),
        holding(lambda value: {(value, 1): 0}),
        holding(lambda value: np.ma.array([1, 2], mask=[value > 0.6, False])),
        holding(lambda value: pandas.Series([1.0], pandas.date_range(f"20{value * 100:.0f}", periods=1, tz="CET"))),
        holding(lambda value: xarray.Dataset({"rate": ("x", [1.0])}, {"x": [value]})),
        holding(lambda value: xarray.DataArray([value])),
        holding(lambda value: pandas.Series(pandas.Categorical(["a"], ["a", "b"] if value > 0.6 else ["b", "a"]))),
        holding(with_attribute),
        holding(lambda value: dataclasses.make_dataclass("A", [("a", int, dataclasses.field(metadata={1: value}))])),
        holding(lambda value: scipy.interpolate.CubicSpline([0, 1, 2], [0, value, 0])),
        holding(lambda value: scipy.sparse.csr_matrix([[0, value]])),
        holding(lambda value: np.vectorize(lambda x: value * x)),
        holding(lambda value: np.random.default_rng(int(100 * value))),
        holding(lambda value: functools.wraps(np.sin)(lambda x: value * x)),
        holding(lambda value: td.Lorenz63(rho=value)),
    ],
)
def test_a_fingerprint_finds_a_constant_wherever_it_is_kept(make):
    first, again, edited = (take_fingerprint({"model": make(value)}) for value in (0.5, 0.5, 0.75))
    assert first.unknown is None and not first.changed_parts(again) and first.differences(edited).edited


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * time.time(),
        lambda x: x * float(os.environ["RATE"]),
        lambda x, path=pathlib.Path("rate"): x * len(path.suffixes),
        lambda x: x * pandas.read_csv("rate.csv").rate[0],
        lambda x: x * pandas.Timestamp.now().year,
        lambda x: x * globals()["RATE"],
        lambda x, library=np: getattr(library, "lo" + "ad")("rate.npy"),
        holding(logging.getLogger)("mine"),
        lambda x, rates=(rate for rate in (1, 2)): x * next(rates),
        np.frompyfunc(abs, 1, 1),
        holding(pandas.Series.rolling.__get__(pandas.Series([1.0])))(1),
    ],
)
def test_a_fingerprint_is_complete_only_if_it_has_seen_everything(function):
    assert take_fingerprint({"model": function}).unknown is not None


@pytest.mark.parametrize(
    "source",
    [
        "class Base:\n def step(s, x, t): return .9 * x + KNOB * (t > 3)\n"
        "class Mine(Base):\n def step(s, x, t): return 1 * super().step(x, t)\nf = Mine().step",
        "p = dict(a=KNOB)\ndef f(x, t): return p.setdefault('decay', .9) * x + p['a'] * (t > 3)",
        "import collections\np = collections.defaultdict(float, {4: KNOB})\ndef f(x, step): return .9 * x + p[step]",
        "__name__ = 'wave'\nimport wave\ndef f(x, t): return .9 * x + KNOB * (t > 3)",
        "del __name__\nclass P: a = KNOB\ndef f(x, t): return .9 * x + P.a * (t > 3)",
        "rate = KNOB\ndef f(x, t): return .9 * x + f.rate + rate * (t > 3)\nf.rate = 0",
    ],
)
def test_an_edit_that_acts_late_is_found_wherever_it_is(source, tmp_path, capsys):
    def model(knob):
        exec(source.replace("KNOB", knob), cell := {"__name__": "__main__"})
        return cell["f"]

    run(model("1.0"), tmp_path), run(model("1.0"), tmp_path)
    assert "made again" not in capsys.readouterr().err
    with pytest.raises(td.InputError, match="other numbers"):
        run(model("2.0"), tmp_path)


def test_a_run_that_cannot_be_checked_is_extended_with_a_warning(tmp_path):
    def model(x):
        return float(os.environ.get("RATE", 0.9)) * x

    run(model, tmp_path / "run", 3)
    with pytest.warns(UserWarning, match=r"model\.os.*cannot be known"):
        assert torch.equal(run(model, tmp_path / "run").mean, run(model, tmp_path / "fresh").mean)


def test_the_command_line_runs_again_what_it_cannot_check(run, tmp_path):
    (tmp_path / "reads.py").write_text("def step(x, t):\n    return x * float(open('rate').read()) ** (t > 2)\n")
    (tmp_path / "rate").write_text("0.9")
    command = "filter=etkf model=custom model.function=reads.step model.size=2 model.spin_up=2 "
    command += "observation=linear steps=8 repeats=1"
    assert run(command, "out")["experiments"] == run(command, "out")["experiments"]
    (tmp_path / "rate").write_text("0.8")
    with pytest.raises(td.InputError, match="other numbers"):
        run(command, "out")


@pytest.mark.parametrize("change", [{"year": "2021"}, {"year": "2021", "days": 6}, {"sensors": "ba"}, {"names": "vu"}])
def test_other_dates_or_names_do_not_get_the_old_ones(change, tmp_path):
    def call(year="2020", days=5, sensors="ab", names="uv"):
        frame = pandas.DataFrame(1.0, pandas.date_range(year, periods=days), list(sensors))
        seen = td.Observations(frame, operator=identity, noise=1.0, step_length="1d")
        return td.assimilate(identity, MEMBERS, seen, td.ETKF(), variables=list(names), logdir=tmp_path)

    call(), call()
    with pytest.raises(td.InputError, match="another logdir"):
        call(**change)


WALK = np.random.default_rng(0).normal(size=40).cumsum()


def fit(model, folder, values=WALK[:30]):
    seen = td.Observations(range(len(values)), values, td.Pointwise(), 1.0)
    options = {"until": 19, "max_rounds": 1, "logdir": folder, "progress": False, "backend": "torch"}
    return td.fit(model, MEMBERS[:, :1], seen, td.ETKF(), 1.0, **options)


class Lazy:
    decay, late = None, 0.0

    def __call__(self, x, step):
        self.decay = self.decay or 0.9
        return self.decay * x + self.late * (step > 9)


@pytest.mark.filterwarnings("ignore:the fit did not")
def test_an_unchanged_fit_is_accepted_and_an_edited_one_is_not(tmp_path):
    model = Lazy()
    assert fit(model, tmp_path).estimates.equals(fit(model, tmp_path).estimates)
    model.late = 1.0
    with pytest.raises(td.InputError, match=r"model\.late has changed, and they give other numbers"):
        fit(model, tmp_path)


@pytest.mark.filterwarnings("ignore:the fit did not")
def test_the_record_of_a_fit_may_grow_past_its_training(tmp_path):
    xarray.Dataset({"rate": ("t", [0.9])}).to_netcdf(tmp_path / "rate.nc")

    def script(folder, values):
        with xarray.open_dataset(tmp_path / "rate.nc") as data:
            return fit(lambda x: float(data.rate[0]) * x, tmp_path / folder, values).result.mean

    script("run", WALK[:30])
    assert torch.equal(script("run", WALK), script("fresh", WALK))
    with pytest.raises(td.InputError, match="holds a fit with"):
        script("run", WALK + (np.arange(40) == 5))


def test_a_sphere_of_another_radius_is_another_run(tmp_path):
    def call(radius):
        geometry, seen = td.Geometry.sphere([0, 1], [0, 0], radius), td.Observations([1], [[1.0, 1.0]], identity, 1.0)
        return td.assimilate(identity, MEMBERS, seen, td.LETKF(localization=99.0), geometry=geometry, logdir=tmp_path)

    call(6371.0)
    with pytest.raises(td.InputError, match="the radius of the sphere"):
        call(3390.0)


def test_other_draws_of_a_models_own_noise_are_no_edit(tmp_path):
    def noisy_later(rng):
        return lambda x, step: 0.9 * np.asarray(x) + step * rng.normal(size=x.shape)

    first = run(noisy_later(np.random.default_rng()), tmp_path)
    with pytest.warns(UserWarning, match=r"model\.rng is in another state.*cannot be known"):
        assert torch.equal(run(noisy_later(np.random.default_rng()), tmp_path).mean, first.mean)


def test_the_seed_of_moving_sensors_belongs_to_the_run(tmp_path):
    def call(seed):
        seen = td.Observations([1, 2], [1.0, 1.0], td.MovingSensors(1, seed=seed), 1.0)
        return td.assimilate(identity, MEMBERS, seen, td.ETKF(), logdir=tmp_path)

    call(0), call(0)
    for seed in range(1, 5):
        with pytest.raises(td.InputError, match="another logdir"):
            call(seed)


def test_an_edit_to_what_a_filter_logs_is_found(tmp_path):
    class Logging(td.Filter):
        def update(self, problem):
            problem.log("misfit", problem.misfit(problem.ensemble).abs().pow(power).mean((1, 2)))
            return problem.ensemble

    seen, power = td.Observations([1], [[4.0, 4.0]], identity, 1.0), 1
    td.assimilate(identity, MEMBERS, seen, Logging(), logdir=tmp_path)
    power = 2
    with pytest.raises(td.InputError, match="other numbers"):
        td.assimilate(identity, MEMBERS, seen, Logging(), logdir=tmp_path)


def test_torchs_default_dtype_is_a_part_of_torch_code(monkeypatch):
    before = take_fingerprint({"model": torch.ones})
    monkeypatch.setattr(torch, "get_default_dtype", lambda: torch.float64)
    assert before.differences(take_fingerprint({"model": torch.ones})).edited


def test_an_edit_that_shows_only_between_the_readings_is_found(tmp_path):
    def call(height):
        seen = td.Observations([4], [[1.0, 1.0]], identity, 1.0)
        model = lambda x, step: x + height * ((step == 1) - (step == 2))  # noqa: E731
        return td.assimilate(model, MEMBERS.round(), seen, td.ETKF(), keep="steps", logdir=tmp_path)

    call(1.0)
    with pytest.raises(td.InputError, match="other numbers"):
        call(2.0)
