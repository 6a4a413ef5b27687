import io
import re
import struct
import zlib

import control
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sqjax._errors import InputError, SqjaxWarning
from sqjax._files.matrices.read import FileReader
from sqjax._files.variables import Unreadable
from sqjax._scenario import load_scenario

pytestmark = pytest.mark.filterwarnings("error")

A = np.array([[0, 1], [1.6, 2.8]])
B = np.array([[0], [200]], dtype=np.uint8)


def mat(variables, **options):
    scipy.io.savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def npz(**variables):
    np.savez_compressed(file := io.BytesIO(), **variables)
    return file.getvalue()


def mat73(variables, edit=lambda file: None):
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = value.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
        edit(file)
    return b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:]


def element(kind, data):
    return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)


def big_endian(*arrays):
    return (
        b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI" + b"".join(element(14, array) for array in arrays)
    )


def array(name, kind, values):
    head = element(6, struct.pack(">II", 6, 0)) + element(5, struct.pack(">ii", *values.shape))
    return head + element(1, name) + element(kind, values.tobytes("F"))


def load(folder, content, name="plant.mat", **keys):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return load_scenario({"plant": {"file": folder / name}}, set=keys)


SS_OBJECT = element(6, struct.pack(">II", 17, 0)) + b"".join(
    element(1, word) for word in (b"sys", b"MCOS", b"ss")
)
FILES = {
    "v4.mat": mat({"A": A, "B": B}, format="4"),
    "v5.mat": mat({"A": A, "B": B, "note": "text", "cells": np.array([1, "a"], dtype=object)}),
    "v7.mat": mat({"a": A, "b": B, "log": np.zeros((400, 400))}, do_compression=True),
    "big-endian.mat": big_endian(array(b"A", 9, A.astype(">f8")), SS_OBJECT, array(b"B", 4, B.astype(">u2"))),
    "struct.mat": mat({"sys": {"A": A, "B": B, "Ts": 0, "E": []}, "b": 3}),
    "nested.mat": mat({"data": {"model": {"a": A, "b": B}}}),
    "sparse.mat": mat({"A": scipy.sparse.csc_array(A), "B": B.ravel()}),
    "v73.mat": mat73({"A": A, "B": B}),
    "v73-struct.MAT": mat73({"sys/a": A, "sys/b": B}),
    "plant.npz": npz(A=np.asfortranarray(A), B=B.ravel(), other=np.array([{}])),
    "misnamed.dat": npz(A=A, B=B),
    "plant.m": "A = [0 1\n 1.6 2.8];\nB = [0 200]';",
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_floats(tmp_path, name):
    plant = load(tmp_path, FILES[name], name).plant
    assert_array_equal(plant.A, A)
    assert (plant.B.T @ plant.B).tolist() == [[40000]]


def test_sparse_in_v73(tmp_path):
    def add(file):
        sparse, group = scipy.sparse.csc_array(A), file.create_group("A")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=2)
        group.update(data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8"))

    assert_array_equal(load(tmp_path, mat73({"B": B}, add)).plant.A, A)


def test_a_file_supplies_weights_and_a_start_unless_the_scenario_does(tmp_path):
    content = mat({"A": A, "B1": A, "B2": B, "Q": np.diag([2, 3]), "R": 0.5, "x0": [[0.1], [0.2]]})
    with pytest.raises(InputError, match=re.escape('variables = {B = "B2"}')):
        load(tmp_path, content)
    scenario = load(tmp_path, content, **{"plant.variables.B": "B2"})
    assert scenario.to_dict()["cost"] == {"M": [[2, 0], [0, 3]], "R": 0.5}
    assert_array_equal(scenario.plant.x0, [0.1, 0.2])
    scenario = load(tmp_path, content, **{"plant.B": [0, 7], "cost.Q": 4, "plant.x0": [1, 0]})
    assert scenario.to_dict()["cost"] == {"M": 4, "R": 0.5}
    assert (scenario.plant.B[1, 0], scenario.plant.x0[0]) == (7, 1)


@pytest.mark.parametrize("constant", ["M", "R"])
def test_a_mass_or_a_resistance_is_not_taken_for_a_weight(tmp_path, constant):
    with pytest.warns(SqjaxWarning, match="physical constant"):
        scenario = load(tmp_path, f"{constant} = 4; b = 2; A = [0 1; 0 -b/{constant}]; B = [0; 1];", "p.m")
    assert scenario.to_dict()["cost"] == {"M": 1, "R": 1}
    assert scenario.plant.A[1, 1] == -0.5


def test_a_descriptor_matrix_is_not_passed_over(tmp_path):
    with pytest.warns(SqjaxWarning, match="Eẋ = Ax"):
        load(tmp_path, mat({"A": A, "B": B, "E": 2 * np.eye(2)}))


def test_files_are_sought_beside_the_scenario(tmp_path, monkeypatch):
    (tmp_path / "study/data").mkdir(parents=True)
    np.save(tmp_path / "study/data/A.npy", A)
    (tmp_path / "study/B.csv").write_text("0\n1\n")
    (tmp_path / "other.csv").write_text("0\n5\n")
    (tmp_path / "study/s.toml").write_text("[plant]\nA = 'data\\A.npy'\nB = 'B.csv'")
    monkeypatch.chdir(tmp_path)
    assert load_scenario("study/s.toml").to_dict()["plant"]["A"] == A.tolist()
    assert load_scenario("study/s.toml", set=["plant.B=other.csv"]).plant.B[1, 0] == 5
    with pytest.raises(InputError, match=r"plant\.B: absent\.csv: no such file"):
        load_scenario("study/s.toml", set=["plant.B=absent.csv"])


def bomb():
    packed = zlib.compress(bytes(65 * 2**20), 1)
    return big_endian() + struct.pack(">II", 15, len(packed)) + packed


def as_object(file):
    file["A"].attrs["MATLAB_class"] = np.bytes_("ss")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.mat", lambda: big_endian(SS_OBJECT), "ssdata"),
        ("p.mat", lambda: mat73({"A": A}, as_object), "ssdata"),
        ("p.mat", lambda: mat({"A": A, "B": B, "Ts": 0.1}), "discrete-time"),
        ("p.mat", lambda: mat({"sys": {"A": A, "B": B, "Ts": -1}, "other": 1}), "discrete-time"),
        ("p.m", lambda: "A = 1; B = 1; h = 0.1; sys = ss(A, B, [1, 0], 0, h);", "discrete-time"),
        ("p.mat", lambda: mat({"s": {"A": A, "B": B}, "t": {"A": A, "B": B}}), "several candidates"),
        ("p.mat", lambda: mat({"A": A * 1j, "B": B}), "A is complex"),
        ("p.mat", lambda: mat({"A": np.zeros((2, 2, 3)), "B": B}), "3 dimensions"),
        ("p.mat", lambda: mat({"A": scipy.sparse.eye_array(50_000, format="csc"), "B": B}), "past the limit"),
        (
            "p.mat",
            lambda: mat73({}, lambda file: file.create_dataset("A", (10**5, 10**5), "f8")),
            "past the limit",
        ),
        ("p.mat", lambda: FILES["v5.mat"][:200], "cut short"),
        ("p.mat", bomb, "unpacks to more than the limit"),
        ("p.npz", lambda: npz(A=np.zeros((3000, 3000)), B=B), "unpacks to more than the limit"),
        ("p.npz", lambda: npz(A=np.array([{}]), B=B), "pickled"),
        ("p.npz", lambda: npz(A=A, B=B, dt=0.01), "discrete-time"),
        ("p.pkl", lambda: b"\x80\x04N.", "never loaded"),
        ("p.xlsx", lambda: b"PK\x03\x04", "CSV"),
        ("p.csv", lambda: "1,2\n3,4", "name a file for each"),
        ("p.m", lambda: " " * (5 * 2**20), "larger than the limit"),
        ("p.mat", lambda: b"", "empty"),
    ],
)
def test_what_cannot_be_read_is_explained(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content(), name)


@settings(derandomize=True, max_examples=500, deadline=None, database=None)
@given(
    st.sampled_from(sorted(name for name in FILES if "v73" not in name)),
    st.lists(st.tuples(st.integers(0, 700), st.integers(0, 255)), min_size=1, max_size=4),
    st.integers(0, 40),
)
def test_damaged_files_give_floats_or_an_input_error(tmp_path_factory, name, damage, cut):
    content = bytearray(FILES[name].encode() if name.endswith(".m") else FILES[name])
    for at, byte in damage:
        content[at % len(content)] = byte
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(content[: len(content) - (cut if cut > 35 else 0)])
    try:
        variables = FileReader().read(path)
    except InputError:
        return
    assert all(isinstance(value, Unreadable) or value.dtype == np.float64 for value in variables.values())


def test_state_space_objects():
    named = control.ss(A, B, np.eye(2), 0, states=["angle", "rate"], inputs=["torque"])
    for source in (named, {"plant": named}, {"plant": {"system": named, "x0": [1, 1]}}):
        plant = load_scenario(source).plant
        assert (plant.state_names, plant.input_names) == (("angle", "rate"), ("torque",))
        assert_array_equal(plant.A, A)
    for system in (
        control.ss(A, B, np.eye(2), 0),
        scipy.signal.StateSpace(A, B, np.eye(2), np.zeros((2, 1))),
    ):
        plant = load_scenario(system, set={"plant.x0": (1, 2)}).plant
        assert plant.to_dict() == {"A": A.tolist(), "B": [[0], [200]], "x0": [1, 2]}


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.ss(A, B, np.eye(2), 0, 0.1), "discrete-time"),
        (control.ss(A, B, np.eye(2), 0, True), "discrete-time"),
        (scipy.signal.StateSpace(A, B, np.eye(2), np.zeros((2, 1)), dt=0.1), "discrete-time"),
        (control.tf([1], [1, 1]), "convert it first"),
        (scipy.signal.lti([1], [1, 1]), "convert it first"),
    ],
)
def test_other_models_are_refused_by_name(system, message):
    with pytest.raises(InputError, match=message):
        load_scenario({"plant": system})
