"""Seeded damage to a log of each format: the result is a sound log or an InputError, and nothing else."""

import io

import numpy as np
import pandas as pd
import pytest
from fit.log_files import CAPTURE, SCOPE, SPEED, VALUES, VOLTS, T, assert_run, lvm, lvm_segment, read, save

from sqjax import InputError

pytestmark = pytest.mark.filterwarnings("error")

DRAWS = 60
JUNK = [
    *(
        b"",
        b"ERROR 17",
        b"nan",
        b"-",
        b'"',
        b"1e999",
        b"-1",
        b"0",
        b"9" * 400,
        b"14:05",
        b"31/31/99 25:61:00",
    ),
    *(b"\t", b",", b";;;", b"\0\0\0", b"\xff\xfe", b"X_Value", b"***End_of_Header***", b"Samples\t-1\tinf"),
]


def table(times=T, separator=","):
    rows = [
        ("time", "speed", "volts"),
        *((t, f"{y:.4f}", f"{u:.4f}") for t, (y, u) in zip(times, VALUES, strict=True)),
    ]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def stamped(form):
    return table((pd.Timestamp("2024-03-05 23:59:59") + pd.to_timedelta(T, "s")).strftime(form), ";")


def npz():
    np.savez(file := io.BytesIO(), t=T, speed=SPEED, volts=VOLTS)
    return file.getvalue()


def segments(x):
    return lvm(lvm_segment(slice(20), x, comment="on"), lvm_segment(slice(20, None), x))


FORMATS = {
    "commas.csv": lambda path: table().encode(),
    "spaces.txt": lambda path: table(separator=" ").encode(),
    "wide.txt": lambda path: table(separator="\t").encode("utf-16"),
    "clock.csv": lambda path: stamped("%H:%M:%S,%f").encode(),
    "dates.csv": lambda path: stamped("%y/%m/%d %H:%M:%S.%f").encode(),
    "one.lvm": lambda path: segments("One").encode(),
    "no.lvm": lambda path: segments("No").encode(),
    "multi.lvm": lambda path: segments("Multi").encode(),
    "scope.mat": lambda path: save(path, {"S": SCOPE}).read_bytes(),
    "capture.mat": lambda path: save(path, {"run": CAPTURE}).read_bytes(),
    "packed.mat": lambda path: save(path, {"run": CAPTURE}, "v7").read_bytes(),
    "hdf5.mat": lambda path: save(path, {"S": SCOPE}, "v7.3").read_bytes(),
    "arrays.npz": lambda path: npz(),
}


def damaged(content, random):
    for _ in range(random.integers(1, 4)):
        at, other = sorted(random.integers(len(content) + 1, size=2))
        lines, junk = content.split(b"\n"), JUNK[random.integers(len(JUNK))]
        line = random.integers(len(lines))
        cells = lines[line].split(b"\t")
        cells[random.integers(len(cells))] = junk
        content = [
            content[:other],
            content[:at] + content[other:],
            content[:other] + content[at:],
            content[:at] + junk + content[at:],
            *(content[:at] + random.bytes(size) + content[at + size :] for size in (1, 1, 4)),
            *(b"\n".join([*lines[:line], new, *lines[line + 1 :]]) for new in (junk, b"\t".join(cells))),
        ][random.integers(9)]
    return content


@pytest.mark.parametrize("name", FORMATS)
def test_no_damage_ends_in_a_traceback(name, tmp_path):
    path, random = tmp_path / name, np.random.default_rng(list(name.encode()))
    path.write_bytes(whole := FORMATS[name](path))
    assert_run(read(path))
    for _ in range(DRAWS):
        path.write_bytes(damaged(whole, random))
        try:
            log = read(path)
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
        else:
            assert log.values.shape == (len(log.times), 2)
            assert log.times[0] == 0
            assert np.isfinite(log.times).all()
            assert (np.diff(log.times) >= 0).all()


@pytest.mark.parametrize("separator", [",", ";", " "])
def test_every_row_of_a_text_is_read_or_counted(separator, tmp_path):
    path, (header, *rows) = tmp_path / "log.csv", table(separator=separator).splitlines(keepends=True)
    for kept in range(1, len(rows[-1]) - 1):
        path.write_text("".join([header, *rows[:-1], rows[-1][:kept]]))
        assert_run(read(path), T[:-1], VALUES[:-1], dropped=1)
    junk, total = "sensor timeout\n", separator.join(["Total", "1.5", "2.5\n"])
    path.write_text(
        "".join(["Rig 3\n", header, "500\n", *rows[:9], junk, "# note\n\n", header, *rows[9:], total])
    )
    assert_run(read(path), dropped=3)


@pytest.mark.parametrize("end", ["\n", ""])
def test_a_last_row_with_no_note_is_whole(end, tmp_path):
    (path := tmp_path / "log.csv").write_text(table().replace("\n", ",note\n").removesuffix(",note\n") + end)
    assert_run(read(path))
