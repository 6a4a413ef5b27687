"""Compiled functions on disk."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sqjax._errors import InputError
from sqjax._plant.cost import Cost
from sqjax._xla import compilation
from sqjax._xla.cache import executables
from sqjax._xla.cache.folder import CacheFolder
from sqjax._xla.notice import on_first_compile

X = np.arange(300, dtype=np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SQJAX_CACHE_DIR", str(tmp_path / "cache"))
    # Past the cache in memory, as a new process would be.
    monkeypatch.setattr(compilation, "_slot", compilation._slot.__wrapped__)
    return tmp_path / "cache"


def work_of(factor=2.0, keep=True):
    """What it took to get the right answer."""
    work = []

    def scale(x):
        work.append("trace")
        return {"y": (factor * X) * x}

    with on_first_compile(lambda: work.append("compile")):
        np.testing.assert_array_equal(compilation.compiled(scale, X, keep=keep)(X)["y"], factor * X * X)
    return work


def test_a_kept_function_is_neither_traced_nor_compiled_again(folder):
    assert (work_of(), work_of()) == (["trace", "compile"], [])
    assert os.name == "nt" or folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(("kind", "work"), [("calls", ["trace"]), ("programs", ["trace", "compile"])])
def test_a_damaged_entry_is_replaced(folder, kind, work):
    work_of()
    (stored,) = (folder / kind).iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert (work_of(), work_of()) == (work, [])


def test_an_intact_entry_that_cannot_be_loaded_is_replaced(folder):
    work_of()
    (call,) = (folder / "calls").iterdir()
    executables._programs().write(call.read_bytes()[32:].decode(), b"no pickle")
    assert (work_of(), work_of()) == (["trace", "compile"], [])


def test_machine_code_outlives_an_edit_unless_a_constant_changed(monkeypatch):
    work_of()
    monkeypatch.setattr(executables, "code_version", lambda: "a comment was added")
    assert work_of() == ["trace"]
    monkeypatch.setattr(executables, "code_version", lambda: "a table was changed")
    assert work_of(factor=4.0) == ["trace", "compile"]


@pytest.mark.parametrize("part", ["processor", "tracing_libraries"])
def test_machine_code_is_for_one_processor_and_one_jax(monkeypatch, part):
    work_of()
    monkeypatch.setattr(executables, part, lambda: "another")
    assert work_of() == ["trace", "compile"]


@pytest.mark.parametrize("place", ["", "file/below"])
def test_no_cache_costs_only_time(tmp_path, monkeypatch, place):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SQJAX_CACHE_DIR", place)
    assert work_of()[0] == work_of()[0] == "trace"
    assert os.listdir() == ["file"]


def test_a_user_s_code_is_traced_again_but_compiled_only_if_it_has_changed():
    assert (work_of(keep=False), work_of(keep=False)) == (["trace", "compile"], ["trace"])
    assert work_of(factor=3.0, keep=False) == ["trace", "compile"]


def test_two_callbacks_are_not_taken_for_each_other():
    for factor in (2, 3):

        def scale(x, factor=factor):
            return jax.pure_callback(lambda x: factor * np.asarray(x), x, x)

        np.testing.assert_array_equal(compilation.compiled(scale, X, keep=False)(X), factor * X)


def test_what_jax_s_cache_gave_is_not_stored(folder, monkeypatch):
    def hit():
        jax.monitoring.record_event("/jax/compilation_cache/cache_hits")

    monkeypatch.setattr(compilation, "announce_compile", hit)
    work_of()
    assert not (folder / "programs").exists()


def test_a_result_may_be_a_module():
    def cost(x):
        traces.append(None)
        return Cost(jnp.diag(x[:2]), jnp.eye(1))

    traces = []
    for _ in range(2):
        np.testing.assert_array_equal(compilation.compiled(cost, X, keep=True)(X).M, np.diag(X[:2]))
    assert len(traces) == 1


def test_a_folder_drops_what_was_least_recently_used(folder):
    few = CacheFolder("few", format=1, most_entries=2, most_bytes=1000)
    for age, key in enumerate("ab"):
        few.write(key, key.encode())
        os.utime(few._path(key), (age, age))
    few.read("a")
    few.write("c", b"c")
    assert [few.read(key) for key in "abc"] == [b"a", None, b"c"]
    assert CacheFolder("few", format=2, most_entries=2, most_bytes=1000).read("a") is None
    few.write("d", bytes(950))
    assert sum(path.stat().st_size for path in (folder / "few").iterdir()) <= 1000


def test_the_user_sets_the_room_for_programs(monkeypatch):
    monkeypatch.setenv("SQJAX_CACHE_MB", "0")
    assert (work_of(), work_of()) == (["trace", "compile"], ["trace", "compile"])
    monkeypatch.setenv("SQJAX_CACHE_MB", "1")
    assert (work_of(), work_of()) == (["trace", "compile"], [])
    monkeypatch.setenv("SQJAX_CACHE_MB", "2GB")
    with pytest.raises(InputError, match=r"SQJAX_CACHE_MB: .* got '2GB'"):
        work_of()


def test_different_functions_are_traced_side_by_side_and_the_same_one_once(monkeypatch):
    monkeypatch.undo()
    both, traces = threading.Barrier(2, timeout=30), []

    def meeting(x, name):
        traces.append(name)
        both.wait()
        return x

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda name: compilation.compiled(meeting, X, name, keep=False), "aabb"))
    assert sorted(traces) == ["a", "b"] and found[0] is found[1] and found[2] is found[3]
