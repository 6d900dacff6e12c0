"""Programs and files from a release keep working. Add to what is pinned here, and never change it."""

import dataclasses
import enum
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import optax
import pytest
import typer.main

import jax_oft as oft
from jax_oft import files
from jax_oft.cli.main import app_for, run
from jax_oft.inverse.penalties import MovablePenalty
from jax_oft.inverse.plan import Plan
from jax_oft.model.boundaries import Side
from jax_oft.recordings import planning
from jax_oft.recordings.options import FitOptions
from jax_oft.recordings.request import request_for
from jax_oft.recordings.resuming import carried_over, stored_grid
from jax_oft.solvers.solver import Solver
from tests.problems import small_fit
from tests.references import green, relative

STORED = Path(__file__).parent / "stored"
BUILT_BY_US = {
    "Solution",
    "FitResult",
    "io.Measurements",
    "AccuracyWarning",
    "FitPlan",
    "SolvePlan",
    "Factors",
    "io.Gridded",
}


def signature(function):
    def plain(parameter):
        default = parameter.default
        if dataclasses.is_dataclass(default):
            default = type(default).__name__
        elif inspect.isfunction(default):
            default = ...
        return parameter.replace(annotation=parameter.empty, default=default)

    return str(
        inspect.Signature(
            [plain(p) for p in inspect.signature(function).parameters.values() if p.name != "self"]
        )
    )


def public_interface():
    exports = {name: getattr(oft, name) for name in oft.__all__ if name != "io"}
    for name, value in (exports | {f"io.{name}": getattr(oft.io, name) for name in oft.io.__all__}).items():
        if not inspect.isclass(value):
            yield name + signature(value)
        elif issubclass(value, enum.Enum):
            yield from (f"{name}.{member.name} = {member.value}" for member in value)
        else:
            built_by_us = name in BUILT_BY_US
            yield name if built_by_us else name + signature(value.__init__)
            fields = (
                [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            )
            # The manual shows none of a plan's fields, and none of what a solver does for `solve`.
            private = {
                *dir(Exception),
                *dir(Solver),
                *dir(Side),
                *dir(MovablePenalty),
                *([*fields, *dir(Plan)] if name == "FitPlan" else ()),
            }
            for member in sorted({*dir(value), *fields} - private):
                if not member.startswith("_"):
                    attribute = getattr(value, member, None)
                    yield f"{name}.{member}" + (signature(attribute) if callable(attribute) else "")
    for name, command in typer.main.get_command(app_for([])).commands.items():
        yield from (f"jax-oft {name} {parameter.opts[0]}" for parameter in command.params)


def test_the_public_interface_is_the_pinned_one():
    """A signature that has grown is pinned again, and its earlier form must still be honoured."""
    pinned = {line for path in STORED.glob("interface*.txt") for line in path.read_text("utf-8").splitlines()}
    # This default now follows the device. On a CPU it is what it was, which `tests/test_memory.py` checks.
    pinned = {line.replace("memory=1073741824", "memory=None") for line in pinned}
    # Each of these defaults now stands for the earlier one, wherever that was right.
    for old in ("cells=64", "cells=16", "FreeSpace(background=1.0", "smooth=False"):
        pinned = {line.replace(old, old.split("=")[0] + "=None") for line in pinned}
    pinned = {line.replace("Medium(m, density)", "Medium(m, density=1.0)") for line in pinned}
    current = set(public_interface())
    assert sorted(current - pinned) == []
    assert [old for old in pinned - current if not any(honours(new, old) for new in current)] == []


def parameters(line):
    positional, _, named = line[line.index("(") + 1 : -1].partition("*")
    return [[part for part in text.split(", ") if part] for text in (positional, named)]


def honours(new, old):
    """Whether every call that fits the old signature fits the new one."""
    if "(" not in old or not new.startswith(old[: old.index("(") + 1]):
        return False
    (positional, named), (old_positional, old_named) = parameters(new), parameters(old)
    added = set(positional + named) - set(old_positional + old_named)
    kept = positional[: len(old_positional)] == old_positional and set(old_named) <= set(positional + named)
    return kept and all("=" in part for part in added)


def test_only_optional_additions_honour_a_signature():
    old = "f(a, b=1, *, c=2)"
    assert honours("f(a, b=1, d=0, *, e=1, c=2)", old)
    broken = [
        "f(a, d=0, b=1, *, c=2)",
        "f(a, b=2, *, c=2)",
        "f(a, b=1)",
        "f(a, b=1, *, c=2, e)",
        "g" + old[1:],
    ]
    assert not any(honours(new, old) for new in broken)


def test_a_field_of_version_1_opens():
    experiment = oft.io.read_measurements(STORED / "field_1.npz").experiment
    distances = np.linalg.norm(experiment.receivers - np.array([0.25, 0.35]), axis=1)
    assert relative(experiment.data[0, 0], green(distances, 4.0, 2)) < 1e-9
    assert oft.io.read_array(STORED / "field_1.npz", variable="field").shape == (8, 6)


def test_a_fit_of_version_1_opens():
    stored = files.load(STORED / "fit_1.npz", "fit")
    assert np.array_equal(oft.io.read_array(STORED / "fit_1.npz", variable="m"), stored["m"])
    assert stored["m"].shape == (len(stored["x"]), len(stored["y"]))
    assert stored["misfit"] == pytest.approx(stored["history"]["misfit"][-1], rel=0.05)


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_version_resumes(tmp_path, version):
    path, loss, rows = shutil.copy(STORED / f"checkpoint_{version}.npz", tmp_path), small_fit()[0], []
    resumed = oft.fit(loss, 1 + 0.5j, stages=[[1]], steps=6, checkpoint=path, progress=rows.append)
    assert [row["step"] for row in rows] == [3, 4, 5, 6]
    assert relative(resumed.m, oft.fit(loss, 1 + 0.5j, stages=[[1]], steps=6, progress=False).m) < 1e-6


def test_the_command_resumes_a_checkpoint_of_its_first_release(tmp_path):
    path, out = shutil.copy(STORED / "command_checkpoint_1.npz", tmp_path), tmp_path / "a.npz"
    line = [
        "fit",
        STORED / "command_data.npz",
        "--spacing",
        0.2,
        "--steps",
        2,
        "--checkpoint",
        path,
        "--out",
        out,
    ]
    assert run(list(map(str, line))) == 0
    stored = files.load(STORED / "command_checkpoint_1.npz", "checkpoint")
    assert np.allclose(np.load(out)["m"].real.ravel(), stored["parameters"][:121], rtol=1e-7, atol=0)


PLANS = STORED / "plans_2"
OPTIONS = json.loads((PLANS / "options.json").read_text("utf-8"))


KILLED = STORED / "killed_0.3"
# For each stored checkpoint of the command: its data, and its options beside that kind's.
COMMANDS = {f"plans_2/{kind}": (kind, {}) for kind in OPTIONS} | {
    "plans_3/survey": ("survey", {}),
    "plans_3/sinogram": ("sinogram", {}),
    "killed_0.3/dielectric": ("dielectric", {"material": "dielectric"}),
    "killed_0.3/metal": ("metal", {"material": "conductor"}),
    "killed_0.3/ring": ("ring", {}),
    "killed_0.3/survey": ("survey", {}),
    "killed_0.3/sinogram": ("sinogram", {"steps": 12}),
    "killed_0.3/sinogram_late": ("sinogram", {"steps": 12}),
    "killed_0.4/metal": ("metal", {}),
    "killed_0.4/sinogram": ("sinogram", {}),
    "checkpoints_4/metal": ("metal", {}),
    "checkpoints_4/sinogram": ("sinogram", {}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jax_oft.AccuracyWarning")
@pytest.mark.parametrize("name", COMMANDS)
def test_each_stored_fit_goes_on_from_its_medium_with_its_history(tmp_path, monkeypatch, name):
    (kind, more), path = COMMANDS[name], shutil.copy(STORED / f"{name}_checkpoint.npz", tmp_path)
    stored = files.load(path, "checkpoint")
    before = stored["history"]
    measured, options = oft.io.read_measurements(PLANS / f"{kind}_data.npz"), OPTIONS[kind] | more
    plan = oft.plan_fit(measured, **options, checkpoint=path)
    result = plan.run(checkpoint=path, progress=False)
    assert np.array_equal(result.history[: len(before)], before) and len(result.history) > len(before)
    misfit = result.history["misfit"][len(before)]
    if name == "plans_2/survey":
        # The stored misfit is over all receivers, while the new rows leave out the tenth that is held out.
        position = carried_over(stored, plan.grid, plan, len(plan.stages))
        loss = plan.loss_of(plan.stages[position.stage])
        misfit = np.sum(np.square(loss.residual(plan.medium_on(loss.grid, position.x))))
    assert misfit <= before["misfit"][-1]
    assert files.load(path, "checkpoint")["format_version"] == 4
    monkeypatch.setattr(planning, "choose", None)
    again = oft.plan_fit(measured, **options, checkpoint=path).run(checkpoint=path, progress=False)
    assert np.array_equal(again.m, result.m)


@pytest.mark.parametrize("kind", OPTIONS)
def test_the_pixels_of_release_0_2_lie_where_it_had_them(kind):
    measured = oft.io.read_measurements(PLANS / f"{kind}_data.npz")
    stored = files.load(PLANS / f"{kind}_checkpoint.npz", "checkpoint")
    grid = stored_grid(stored, measured, request_for(measured, FitOptions(**OPTIONS[kind])), "")
    shape, spacing, origin = {
        "ring": ((85, 85), 0.001, (-0.0416, -0.0416)),
        "survey": ((33, 17), 18.75, (0, 0)),
        "sinogram": ((21, 21), 0.25, (-2.3261493, -2.6303881)),
    }.get(kind, ((13, 13), 0.25, (0.5, -2.5)))
    assert grid.shape == shape and np.allclose([grid.spacing, grid.origin], [(spacing, spacing), origin])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jax_oft.AccuracyWarning")
@pytest.mark.parametrize("folder", ["plans_2", "killed_0.3"])
def test_the_checkpoint_of_other_data_on_the_same_grid_is_refused_and_kept(tmp_path, folder):
    path = Path(shutil.copy(STORED / folder / "dielectric_checkpoint.npz", tmp_path))
    before, measured = path.read_bytes(), oft.io.read_measurements(PLANS / "metal_data.npz")
    with pytest.raises(ValueError, match="checkpoint of another fit"):
        oft.plan_fit(measured, **OPTIONS["metal"], checkpoint=path).run(checkpoint=path, progress=False)
    assert path.read_bytes() == before


KILLED_OPTIMISERS = {"lbfgs": None, "gauss_newton": oft.GaussNewton(5), "adam": optax.adam(0.02)}


def assert_ends_as_release_0_3_did(name, result, rows):
    expected = np.load(KILLED / "results.npz")
    trusted, held_out_misfit, start_misfit = expected[f"{name}_verdict"]
    history, steps = expected[f"{name}_history"], ["stage", "step"]
    assert result.history[steps].tolist() == history[steps].tolist() and len(rows) < len(history)
    assert relative(result.m, expected[name]) < 1e-3 and result.trusted == trusted
    assert [result.held_out_misfit, result.start_misfit] == pytest.approx(
        [held_out_misfit, start_misfit], 0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", KILLED_OPTIMISERS)
def test_each_optimiser_that_was_killed_in_release_0_3_resumes(tmp_path, name):
    path, rows = shutil.copy(KILLED / f"{name}_checkpoint.npz", tmp_path), []
    options = {"optimizer": KILLED_OPTIMISERS[name], "steps": 4, "held_out": 0.25}
    result = oft.fit(small_fit()[0], 1 + 0.5j, **options, checkpoint=path, progress=rows.append)
    assert_ends_as_release_0_3_did(name, result, rows)


def test_the_demos_sample_and_a_fit_with_its_map_open():
    assert oft.io.read_measurements(STORED / "sample_1.npz").experiment.data.shape == (2, 8, 24)
    fit = files.load(STORED / "fit_1_of_0.5.npz", "fit")
    assert fit["trusted"] and not str(fit["objection"]) and fit["determined"].shape == fit["m"].shape
    assert np.array_equal(oft.io.read_array(STORED / "fit_1_of_0.5.npz"), fit["m"])
