"""`make ablation`: its fields, its switches, its resuming and its table."""

from dataclasses import replace

import numpy as np
import pytest
import reference
import torch

import torchdarn as td
from benchmarks import fields
from benchmarks.ablation import runs, table
from benchmarks.ablation.cases import Case
from torchdarn.store import storage


def test_a_fields_kalman_filter_is_the_printed_one():
    field = fields.no_geometry()
    values, mean, covariance = field.simulate(1, 0)[2], np.zeros(60), field.model_noise
    for observed in values[0]:
        forecast = field.model @ mean, field.model @ covariance @ field.model.T + field.model_noise
        mean, covariance, _ = reference.kalman_update(*forecast, field.operator, field.noise * np.eye(20), observed)
    np.testing.assert_allclose(field.kalman_means(values)[0][0, -1], mean, atol=1e-9)


def test_a_fields_kalman_smoother_is_the_least_squares_path():
    field = replace(fields.make_field((4,), 1, spacing=2), every=2)
    values, steps = field.simulate(1, 0)[2], 2 * fields.CYCLES
    powers = [np.linalg.matrix_power(field.model, power) for power in range(steps + 1)]
    paths = np.block([[powers[t - k] * (k <= t) for k in range(steps + 1)] for t in range(2, steps + 1, 2)])
    prior, operator = (
        paths @ np.kron(np.eye(steps + 1), field.model_noise) @ paths.T,
        np.kron(np.eye(fields.CYCLES), field.operator),
    )
    wanted = reference.kalman_update(
        np.zeros(len(prior)), prior, operator, field.noise * np.eye(len(operator)), values.ravel()
    )
    np.testing.assert_allclose(field.kalman_means(values)[1].ravel(), wanted[0], atol=1e-9)


@pytest.mark.filterwarnings("default")  # a variant adds a filter of its own
def test_a_variant_switches_its_mechanism_off_and_resumes(tmp_path, monkeypatch):
    calls = []

    def errors():
        calls.append(None)
        return np.append(fields.no_geometry().scores(td.GuardedMAP(), 1, 0)[0].errors, np.nan)

    monkeypatch.setattr(runs, "cases", lambda: [Case("Fields", "ring", errors)])
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    variants = ("geometry_check", "exact_noise", table.DEFAULTS, "exact_noise")
    for name in variants:
        runs.run_variant(name, tmp_path)
    found = [storage.read_json(tmp_path / f"{name}.json")["errors"]["ring"] for name in variants[:3]]
    assert len(calls) == len({own[0] for own in found}) == 3 and found[2] == [errors()[0], None]


def test_the_table_pairs_the_repeats_and_counts_those_that_diverged():
    errors = {
        table.DEFAULTS: {"a": [1.0, 100.0], "b": [2.0], "c": [1.0]},
        "bounds": {"a": [4.0, None], "b": [0.5], "c": [1.01]},
    }
    assert table.as_markdown(errors, {"Both": ["a", "b"], "Other": ["c"]}).splitlines()[2:] == [
        "| nothing | 1.00 | 1.00 |  |  | 0 |",
        "| `bounds` | 1.00 | 1.01 | 4.00, a | 0.25, b | 1 |",
    ]
