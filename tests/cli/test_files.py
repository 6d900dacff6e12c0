"""The commands lose no file of the user's, and take up a fit that has ended."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import jax_oft as oft
from jax_oft.io.pictures.fields import titled
from tests.cli.test_commands import SOLVE, command  # noqa: F401
from tests.problems import small_fit

# ruff: noqa: F811


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("cell.png", f"{SOLVE} --source 1,1 --out cell.npz"),
        ("field.npz", f"{SOLVE} --source 1,1"),
        ("field.unconverged.npz", f"{SOLVE} --source 1,1 --max-steps 1"),
        ("result.npz", "fit data.npz"),
        ("result.png", "fit data.npz"),
        ("lens.png", "demo --out ."),
    ],
)
def test_a_file_that_is_not_ours_and_was_not_named_is_kept(command, name, line):
    if name.endswith(".png"):
        Image.new("L", (4, 4)).save(name)
    else:
        np.savez(name, mine=np.ones(3))
    before = Path(name).read_bytes()
    code, text = command(line)
    assert code == 2 and f"Writing {name} would overwrite" in text and Path(name).read_bytes() == before


def test_our_own_files_and_a_named_one_are_replaced(command):
    np.savez("named.npz", mine=np.ones(3))
    for options in ("", "", "--out named.npz"):
        assert command(f"{SOLVE} --source 1,1 {options}")[0] == 0
    assert "field" in np.load("named.npz")


@pytest.mark.parametrize("checkpoint", ["x.npz", "./x.png", "x.unconverged.npz"])
def test_no_output_may_be_the_checkpoint(command, checkpoint):
    code, text = command(f"fit data.npz --out x.npz --checkpoint {checkpoint}")
    assert code == 2 and "would overwrite an input" in text


def test_more_steps_take_up_a_fit_that_ran_out_of_them(tmp_path):
    loss, start = small_fit()[0], 1 + 0.5j
    options = dict(stages=[[0]], tolerance=0, checkpoint=tmp_path / "fit.npz", progress=False)
    first, again, longer = (oft.fit(loss, start, steps=steps, **options) for steps in (2, 2, 6))
    assert again.history.tolist() == first.history.tolist() == longer.history[:3].tolist()
    assert longer.history["step"].tolist() == list(range(7)) and longer.reasons == ("max_steps",)
    assert longer.history["loss"][-1] < 0.7 * first.history["loss"][-1]


def test_a_title_that_the_font_cannot_write_is_left_out():
    assert titled((4, 3), "Größe $µ.npy").get_suptitle() == "Größe $µ.npy"
    assert not titled((4, 3), "细胞.npy").get_suptitle()


def test_the_library_and_the_command_have_one_version(command):
    assert command("--version") == (0, f"{oft.__version__}\n")
