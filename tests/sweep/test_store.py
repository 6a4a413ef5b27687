import errno
import json
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from sweep_case import AXES, STUDY, sweep, undisturbed

import sqjax
from sqjax._cli import main
from sqjax._sweep.job import Job
from sqjax._sweep.store import claim, open_sweep


@pytest.fixture
def out(tmp_path):
    return tmp_path / "runs.zarr"


@pytest.fixture
def simulated(monkeypatch):
    """The jobs that have been run."""
    jobs, run = [], Job.run
    monkeypatch.setattr(Job, "run", lambda job: jobs.append(job) or run(job))
    return jobs


def finished_blocks(out):
    results = xr.open_zarr(out).load()
    done = results.status != "unfinished"
    xr.testing.assert_equal(results.cost.where(done), undisturbed().cost.where(done))
    return done.all("plant.x0").values.tolist()


def assert_resumes(out, simulated, done):
    undisturbed()
    simulated.clear()
    # A store that has been begun keeps its own blocks.
    results = sweep(out=out, block_size=None if done else 16)
    assert (results.resumed, len(simulated)) == (16 * done, 6 - done)
    xr.testing.assert_equal(results, undisturbed())
    assert [path.name for path in out.parent.glob("*runs*")] == [out.name]
    assert not list(out.rglob("*.part"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_plain_xarray_reads_the_store_and_its_provenance(out):
    sweep(out=out)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = xr.open_zarr(out).load()
    xr.testing.assert_equal(results, undisturbed())
    assert results.status.dtype.kind == "U"
    assert sqjax.load_scenario(json.loads(results.attrs["scenario"])) == STUDY
    assert f"numpy {np.__version__}" in results.attrs["versions"]


KILLED_WITHIN_A_BLOCK = """
import os, signal, sys
import sqjax
sqjax.configure()
from pathlib import Path
from sweep_case import sweep

rename = Path.replace
def replace(draft, target):
    if target.parts[-3:] == ("runs.zarr", "x", "2.0.0"):
        os.kill(os.getpid(), signal.SIGKILL)
    return rename(draft, target)
Path.replace = replace
sweep(out=sys.argv[1])
"""


def test_resuming_after_a_kill(out, simulated):
    undisturbed()
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_WITHIN_A_BLOCK, out], cwd=Path(__file__).parent.parent
    )
    assert killed.returncode == -signal.SIGKILL
    assert (out / "cost" / "2.0").exists()
    assert finished_blocks(out) == [True] * 2 + [False] * 4
    assert int(sqjax.violation_rate(xr.open_zarr(out)).undecided) == 64
    assert_resumes(out, simulated, done=2)


def test_resuming_after_ctrl_c(out, simulated, monkeypatch, capsys):
    STUDY.save(file := out.with_name("study.toml"))
    run = Job.run
    with monkeypatch.context() as patch:
        patch.setattr(
            Job, "run", lambda job: run(job) if len(simulated) < 3 else signal.default_int_handler(2, None)
        )
        assert main(["sweep", str(file), "--out", str(out), "--block-size", "16"]) == 130
    assert "the same command resumes" in capsys.readouterr().err
    assert finished_blocks(out) == [True] * 3 + [False] * 3
    assert_resumes(out, simulated, done=3)


@pytest.mark.parametrize(
    ("last_file", "done"), [("runs.zarr/cost/4.0", 4), ("runs.zarr/status/5.0", 5), (".zattrs", 0)]
)
def test_resuming_after_a_full_disk(out, simulated, monkeypatch, last_file, done):
    rename = Path.replace

    def replace(draft, target):
        if str(target).endswith(last_file):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return rename(draft, target)

    undisturbed()
    with monkeypatch.context() as patch, pytest.raises(sqjax.InputError, match="No space left"):
        patch.setattr(Path, "replace", replace)
        sweep(out=out)
    assert sum(finished_blocks(out)) == done if done else not out.exists()
    assert_resumes(out, simulated, done=done)


def test_damaged_chunks_are_simulated_again(out, simulated):
    sweep(out=out)
    (out / "gain" / "0.0.0.0").unlink()
    (out / "status" / "1.0").write_bytes(b"")
    cut, flipped = out / "cost" / "2.0", out / "x" / "3.0.0"
    cut.write_bytes(cut.read_bytes()[:-9])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    assert_resumes(out, simulated, done=2)


@pytest.mark.parametrize(
    "change",
    [
        {"scenario": STUDY.replace({"plant.A[1,0]": 1.6000001})},
        {"axes": AXES | {"plant.x0": {"sample": 16, "seed": 4}}},
        {"axes": dict(reversed(AXES.items()))},
        {"samples": 3},
        {"dtype": "float32"},
    ],
)
def test_another_sweep_is_refused(out, change):
    sweep(out=out)
    before = contents(out.parent)
    with pytest.raises(sqjax.InputError, match="another scenario"):
        sweep(out=out, **change)
    assert contents(out.parent) == before


def test_the_same_sweep_spelt_otherwise_resumes(out):
    sweep(out=out)
    assert sweep(out=out, axes=AXES | {"learner.gain[0,1]": [3.5, 5.2, 6.9, 8.6, 10.3, 12]}).resumed == 96


def test_only_an_empty_folder_is_taken_over(out):
    out.mkdir()
    (notes := out / "notes.txt").write_text("mine")
    for path in (out, notes):
        with pytest.raises(sqjax.InputError, match="not a sqjax sweep"):
            sweep(out=path)
    with pytest.raises(sqjax.InputError, match="cannot write"):
        sweep(out=notes / "runs.zarr")
    assert contents(out.parent) == {notes: b"mine"}
    notes.unlink()
    assert sweep(out=out).runs == 96


def test_a_file_with_the_locks_name_is_left_alone(tmp_path):
    (theirs := tmp_path / "uv.lock").write_text("version = 1")
    with pytest.raises(sqjax.InputError, match="in the way"):
        sweep(out=tmp_path / "uv")
    assert contents(tmp_path) == {theirs: b"version = 1"}


def test_a_store_that_is_being_written_is_refused(out):
    (link := out.with_name("link.zarr")).symlink_to(out)
    with claim(out, print):
        for path in (out, link):
            with pytest.raises(sqjax.InputError, match="another process is writing"):
                sweep(out=path)


@pytest.fixture(params=["ENOLCK", "ENOSYS", "EOPNOTSUPP"])
def no_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(code := getattr(errno, request.param), os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)


@pytest.mark.usefixtures("no_locks")
def test_without_locks_a_marker_keeps_others_out_and_an_interrupt_removes_it(out):
    warns = pytest.warns(sqjax.SqjaxWarning, match="cannot lock")
    with warns, pytest.raises(KeyboardInterrupt), claim(out, print):
        with pytest.raises(sqjax.InputError, match=f"cannot lock.*process {os.getpid()} on"):
            claim(out, print).__enter__()
        assert os.listdir(out.parent) == ["runs.zarr.lock"]
        raise KeyboardInterrupt
    assert os.listdir(out.parent) == []
    (out.parent / "uv.lock").write_text("version = 1")
    with pytest.raises(sqjax.InputError, match="in the way"):
        claim(out.parent / "uv", print).__enter__()


@pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")
@pytest.mark.parametrize("no_locks", ["ENOSYS"], indirect=True)
def test_resuming_without_locks_says_so_and_loses_nothing(out, no_locks):
    with pytest.warns(sqjax.SqjaxWarning, match="cannot lock"):
        sqjax.sweep(STUDY, out=out, progress=False)
    marker = out.with_name("runs.zarr.lock")
    for left_by_a_kill in ("4242\nnode7\n", ""):
        marker.write_text(left_by_a_kill)
        before = contents(out.parent)
        with pytest.raises(sqjax.InputError, match=r"cannot lock files.*delete .*runs\.zarr\.lock"):
            sqjax.sweep(STUDY, out=out, progress=False)
        assert contents(out.parent) == before
    marker.unlink()
    with pytest.warns(sqjax.SqjaxWarning, match="cannot lock"):
        assert sqjax.sweep(STUDY, out=out, progress=False).resumed == 96


def test_other_versions(out):
    sweep(out=out)
    attributes = json.loads((out / ".zattrs").read_text())
    older = {"versions": "sqjax 0.0.1", "traced_by": "jax 0.0.1", "computation": "another"}
    (out / ".zattrs").write_text(json.dumps(attributes | older))
    (out / "cost" / "2.0").unlink()
    with pytest.warns(sqjax.SqjaxWarning) as caught:
        sqjax.sweep(STUDY, out=out, progress=False)
    assert any("begun with sqjax 0.0.1" in str(warning.message) for warning in caught)
    (out / ".zattrs").write_text(json.dumps(attributes | {"format_version": 3}))
    for use in (open_sweep, lambda path: sweep(out=path)):
        with pytest.raises(sqjax.InputError, match="format version 3"):
            use(out)
