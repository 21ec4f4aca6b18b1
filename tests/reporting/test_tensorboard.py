"""What TensorBoard makes of a run's events."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import scores, series
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.tensorflow_stub.pywrap_tensorflow import masked_crc32c
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment, list_session_groups, metadata

from torchdarn.config import composing, grid
from torchdarn.config.launchers import Launch
from torchdarn.reporting.tensorboard import board, board_runs, events
from torchdarn.run_folder.batch_writer import BatchWriter
from torchdarn.store import checkpoints
from torchdarn.studies import run as running

SMALL = "filter=etkf observation=linear model.size=6 ensemble_size=4 steps=12 repeats=2 baseline=false"
EVENTS = "events.out.tfevents.torchdarn"


def curve(folder, tag):
    return np.array([(event.step, event.value) for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]).T


def hparams_table(logdir):
    """The experiment and each run's row, from the plugin's own code."""
    runs = EventMultiplexer().AddRunsFromDirectory(str(logdir))
    runs.Reload()
    context = backend_context.Context(TBContext(data_provider=MultiplexerDataProvider(runs, str(logdir))))
    experiment = get_experiment.Handler(RequestContext(), context, "", api_pb2.GetExperimentRequest()).run()
    request = api_pb2.ListSessionGroupsRequest(allowed_statuses=[api_pb2.STATUS_SUCCESS], slice_size=100)
    groups = list_session_groups.Handler(RequestContext(), context, "", request).run().session_groups
    rows = {one.name: {key: getattr(v, v.WhichOneof("kind")) for key, v in one.hparams.items()} for one in groups}
    return experiment, rows


def stop_at(run, command, step, batch=0):
    """Stops after that step's events are written, and before its checkpoint is."""
    original = BatchWriter.save

    def save(self):
        if self.run.done == step and self.spool.folder.name == f"batch_{batch:03}":
            raise KeyboardInterrupt
        original(self)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(BatchWriter, "save", save)
        patch.setattr(board, "_PAUSE", 0)
        run(command, "out")


def test_tensorboard_reads_the_events_back(run):
    summary = run("steps=500 repeats=3 filter.max_iterations=200")
    data, board = series(summary), EventAccumulator(str(summary["folder"]), {"scalars": 0}).Reload()

    def logged(tag):
        return np.array([(event.step, event.value) for event in board.Scalars(tag)]).T

    np.testing.assert_allclose(logged("mean/rmse"), [data.step, data.rmse.mean("experiment")], rtol=1e-6)
    for name in ("residual_background", "residual_analysis", "residual_bound"):
        curve = data[name][1].dropna("step")
        np.testing.assert_allclose(logged(f"experiment_1/{name}"), [curve.step, curve], rtol=1e-6)
    (steps, norms), errors, gammas = (logged(f"iterations_at_step_500/{n}") for n in ("residual_norm", "rmse", "gamma"))
    last = data.sel(step=500, experiment=0)
    assert steps.tolist() == list(range(201))
    expected = [last.residual_background, last.residual_analysis, last.rmse]
    np.testing.assert_allclose([norms[0], norms[-1], errors[1, -1]], expected, rtol=1e-6)
    np.testing.assert_allclose(gammas[1, 1:] / gammas[1, :-1], np.exp(-1 / steps[1:]), rtol=1e-5)
    start = board.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    assert metadata.parse_session_start_info_plugin_data(start).hparams["filter.name"].string_value == "ietkf_rn"
    assert logged("final/rmse")[1] == pytest.approx(data.rmse.mean().item())
    assert board.Tags()["images"] == ["truth_estimate_error"]


def test_event_records_have_valid_checksums():
    record = events.scalar_records(np.array([2**30 + 5]), {"a": np.array([1.5]), "é": np.array([-2.0])})
    event = Event.FromString(record[12:-4])
    assert (event.step, [(v.tag, v.simple_value) for v in event.summary.value]) == (2**30 + 5, [("a", 1.5), ("é", -2)])
    assert int.from_bytes(record[8:12], "little") == masked_crc32c(record[:8])
    assert int.from_bytes(record[-4:], "little") == masked_crc32c(record[12:-4])
    for length in range(2030, 2045):  # round the end of a block of the CRC
        record = events.record(file_version="x" * length)
        assert int.from_bytes(record[-4:], "little") == masked_crc32c(record[12:-4])


def test_runs_in_one_logdir_have_resolved_values_in_columns_of_one_type(run, tmp_path):
    run(f"{SMALL} +grid.filter.inflation=[1.1,adaptive] dtype=float32", "a")
    run(f"{SMALL} filter=letkf +grid.filter.relaxation=[0.1,0.2] observation.variance=[1,2,3]", "b")
    run(f"{SMALL} filter=ietkf_rn filter.max_iterations=2", "c")
    run(f"{SMALL} filter=inversion_rn filter.inner=guarded_map steps=4", "d")
    experiment, rows = hparams_table(tmp_path)
    for column in experiment.hparam_infos:
        assert len({type(row[column.name]) for row in rows.values() if column.name in row}) == 1, column.name
    types = {column.name: column.type for column in experiment.hparam_infos}
    for key in ("filter.inflation", "filter.localization", "filter.relaxation", "observation.variance"):
        assert types[key] == api_pb2.DATA_TYPE_FLOAT64
    expected = {
        "a/cells/filter.inflation=1.1": {"inflation": 1.1, "inflation.kind": "number", "localization": 0, "lag": None},
        "a/cells/filter.inflation=adaptive": {"inflation": None, "inflation.kind": "adaptive", "bounds": "off"},
        "b/cells/filter.relaxation=0.2": {"relaxation": 0.2, "inflation": 1, "localization.kind": "auto"},
        "c": {"beta": 1, "jacobian": "analytic", "covariance": "diagonal", "perturbation": 1e-3, "guard": "false"},
        "d": {"name": "inversion_rn", "beta": 1, "model_runs": 8, "jacobian": "analytic", "rotate": "auto"},
    }
    for name, values in expected.items():
        assert {key: rows[name].get(f"filter.{key}") for key in values} == values
    assert rows["b/cells/filter.relaxation=0.2"]["filter.localization"] > 0
    assert "brief/rmse" in [metric.name.tag for metric in experiment.metric_infos[:5]]


def test_the_swept_keys_of_a_multirun_come_first(tmp_path, monkeypatch):
    monkeypatch.setattr("torchdarn.reporting.plots.run_pictures.draw_run", lambda *_: None)
    for seed, job in enumerate(("filter.inflation=1.1", "filter.inflation=adaptive filter=guarded_map")):
        config = composing.plain(composing.compose(f"{SMALL} {job} seed={seed} steps=4".split()))
        running.run_config(
            config, grid.cells(config), tmp_path / str(seed), Launch(swept=("filter", "seed", "filter.inflation"))
        )
    first = [column.name for column in hparams_table(tmp_path)[0].hparam_infos[:3]]
    assert first == ["*filter.name", "*seed", "+filter.inflation.kind"]


@pytest.mark.parametrize("batches", [[[0, 1, 2, 3, 4, 5]], [[0], [1], [2, 3], [4, 5]]])
def test_each_cell_has_its_own_means_however_it_is_batched_and_resumed(run, tmp_path, monkeypatch, capsys, batches):
    monkeypatch.setattr(running._Work, "plan", lambda *_: batches)
    command = f"{SMALL} repeats=3 +grid.filter.inflation=[1,1.5] checkpoint_seconds=0"
    stop_at(run, command, 8, batch=len(batches) // 2)
    summary = run(command, "out")
    assert "resuming at step 4" in capsys.readouterr().err
    data, names = series(summary), ["cells/filter.inflation=1", "cells/filter.inflation=1.5"]
    assert sorted(hparams_table(tmp_path / "out")[1]) == names
    for name, own in zip(names, (slice(3), slice(3, 6)), strict=True):
        folder = tmp_path / "out" / name
        np.testing.assert_allclose(curve(folder, "mean/rmse"), [data.step, data.rmse[own].mean(axis=0)], rtol=1e-6)
        np.testing.assert_allclose(curve(folder, "final/rmse"), [[0], [scores(summary)[own].mean()]], rtol=1e-6)
    single = curve(tmp_path / "out" / names[0], "experiment_1/rmse")
    np.testing.assert_allclose(single, [data.step, data.rmse[1]], rtol=1e-6)


@pytest.mark.parametrize("format", ["format_1", "format_2"])
def test_a_stored_checkpoint_goes_on_in_its_event_file(run, tmp_path, format):
    out = shutil.copytree(Path(__file__).parents[1] / "compatibility/stored" / format / "unfinished", tmp_path / "out")
    file = events.EventFile(out / EVENTS, 0)
    file.append(events.scalar_records(np.arange(1, 5), {"mean/rmse": np.full(4, 77.0)}))
    path = out / "checkpoints/batch_000/checkpoint.safetensors"
    tensors, facts = checkpoints.load(path)
    checkpoints.save(path, tensors, facts | {"events": file.size})
    file.append(events.scalar_records(np.array([5]), {"mean/rmse": np.ones(1)}))
    record = (out / "run.json").read_text()
    (out / "run.json").write_text(record.replace('"log.tensorboard": false', '"log.tensorboard": true'))
    run("filter=guarded_map model.size=6 ensemble_size=4 steps=12 repeats=2", "out")
    steps, values = curve(out, "mean/rmse")
    assert steps.tolist() == list(range(1, 13)) and (values == 77).sum() == 4


def test_a_grid_whose_checkpoint_knows_one_event_file_logs_each_cell_from_its_start(run, tmp_path):
    command = f"{SMALL} +grid.seed=[1,2] checkpoint_seconds=0"
    stop_at(run, command, 8)
    shutil.rmtree(tmp_path / "out/cells")
    path = tmp_path / "out/checkpoints/batch_000/checkpoint.safetensors"
    tensors, facts = checkpoints.load(path)
    checkpoints.save(path, tensors, facts | {"events": 500})
    run(command, "out")
    assert curve(tmp_path / "out/cells/seed=2", "mean/rmse")[0].tolist() == list(range(1, 13))


def test_short_segments_do_not_each_write_every_cell(run, monkeypatch):
    writes, original = [], board._append_curves
    monkeypatch.setattr(board, "_append_curves", lambda *given: writes.append(original(*given)))
    monkeypatch.setattr(board, "_PAUSE", 1e9)
    folder = run(f"{SMALL} repeats=1 steps=20 +grid.seed=[1,2,3] checkpoint_seconds=0")["folder"]
    assert len(writes) == 2 and curve(folder / "cells/seed=3", "mean/rmse")[0].tolist() == list(range(1, 21))


def test_cells_beyond_the_limit_are_left_out_with_a_note(run, monkeypatch, capsys):
    monkeypatch.setattr(board_runs, "_MOST_RUNS", 1)
    folder = run(f"{SMALL} +grid.ensemble_size=[4,5]")["folder"]
    assert list(hparams_table(folder)[1]) == ["cells/ensemble_size=4"]
    assert "the first 1 of 2 cells" in capsys.readouterr().err


def test_folder_names_are_safe_short_and_different():
    cases = ["../../up", "/root", "a\\b\0:", "..", "a b", "a/b", "A_B", "a_b~5", "é" * 300, "é" * 301]
    names = board_runs.folder_names([grid.Cell({"case": case}, {}) for case in cases])
    assert len({name.casefold() for name in names}) == len(cases)
    for name in names:
        assert name.startswith("case=") and len(name.encode()) < 130 and not set(name) & set("/\\\0:")
