"""One log in many spellings gives one set of numbers."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from sqjax import InputError
from sqjax._files.limits import MAX_LOG_BYTES, MAX_LOG_ROWS
from sqjax._files.logs import cells
from sqjax._files.logs.read import LogRequest, read_log
from sqjax._fit.samples import check_units, make_samples

T = np.arange(40) * 0.25
VALUES = np.column_stack([1200.5 + 1.25 * np.arange(40), -(np.arange(40) % 7) / 8])
REQUEST = LogRequest(("angle", "u"))
STAMPS = pd.Timestamp("2025-02-01 23:59:55") + pd.to_timedelta(T, "s")


def text(header="t,angle,u", row="{t},{y},{u}", times=T):
    rows = (
        row.format(t=t, y=y, u=u, k=k + 1) for k, (t, (y, u)) in enumerate(zip(times, VALUES, strict=True))
    )
    return "\n".join([header, *rows]) + "\n"


def read(tmp_path, content, request=REQUEST):
    (path := tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_log(path, request)


def assert_right(log):
    np.testing.assert_allclose(log.times, T, atol=1e-6)
    np.testing.assert_array_equal(log.values, VALUES)


SPELLINGS = {
    "plain": text(),
    "order, case and units": text("U [V], Angle (deg), angle_ref, Time/s", "{u}, {y}, 0, {t}"),
    "suffixes": text("time_ms,ANGLE_rad,u_V", times=1000 * T),
    "a row of units": text("Time,angle,u\nms,rad,V", times=1000 * T),
    "title and comments": "Rig 3, run 7\n# gain = 2\n\n" + text() + "# end\nStopped by user\n",
    "decimal commas": text("t;angle;u", "{t};{y};{u}").replace(".", ","),
    "grouped": text("t;angle;u", "{t};{y:,};{u}").translate(str.maketrans(".,", ",.")),
    "spaces and decimal commas": text("t angle u", "{t} {y} {u}").replace(".", ","),
    "savetxt": text("# t angle u", "{t:.18e} {y:.18e} {u:.18e}"),
    "aligned": text("  Time (s)   angle (rad)   u", "{t:8} {y:10} {u:8}"),
    "declared": "sep=|\n" + text("t|angle|u", "{t}|{y}|{u}"),
    "quoted, with notes": text('"t","angle","u","note"', '"{t}","{y}","{u}","a, b"'),
    "pandas": text(",t,angle,u", "{k},{t},{y},{u}"),
    "R": text('"t" "angle" "u"', '"{k}" {t} {y} {u}'),
    "trailing separators": text("t,angle,u,", "{t},{y},{u},"),
    "utf-16": text("t\tangle (°)\tu", "{t}\t{y}\t{u}").replace("\n", "\r\n").encode("utf-16"),
    "code page": text("t,angle (°),u").encode("cp1252"),
    "typography": "\ufeff" + text().replace("-", "−").replace("\n", "\r"),
    "cut short": text() + "10.0,12",
    "newest first": "\n".join(["t,angle,u", *text().splitlines()[:0:-1]]),
    "ISO": text("timestamp,angle,u", times=[stamp.isoformat() + "+01:00" for stamp in STAMPS]),
    "day first": text("Date time,angle,u", times=STAMPS.strftime("%d/%m/%Y %H:%M:%S.%f")),
    "month first": text("time angle u", "{t} {y} {u}", STAMPS.strftime("%m/%d/%Y %H:%M:%S.%f")),
    "month's name": text(times=STAMPS.strftime("%d %b %Y %H:%M:%S.%f")),
    "past midnight": text("date,time,angle,u", "2025-02-01,{t},{y},{u}", STAMPS.strftime("%H:%M:%S.%f")),
    "epoch ms": text(times=1_738_000_000_000 + (1000 * T).astype(int)),
    "no first time": text(times=["", *T[1:]]),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name, tmp_path):
    assert_right(read(tmp_path, SPELLINGS[name]))


def test_blocks_join_and_keep_one_decimal_mark(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK_ROWS", 7)
    assert_right(read(tmp_path, SPELLINGS["grouped"]))
    with pytest.raises(InputError, match=r"decimal marks are mixed.*line 42"):
        read(tmp_path, SPELLINGS["decimal commas"] + "10;1.5;2\n")


def test_binary_files_and_frames(tmp_path):
    columns = {"Time": T, "angle": VALUES[:, 0], "U": VALUES[:, 1]}
    np.savez(tmp_path / "log.npz", **columns, gain=3.0)
    savemat(tmp_path / "log.mat", {"run": columns}, do_compression=True)
    frame = pd.DataFrame(columns)
    indexed = frame.drop(columns="Time").set_index(STAMPS.tz_localize("UTC"))
    for source in (
        tmp_path / "log.npz",
        tmp_path / "log.mat",
        columns,
        frame,
        frame.set_index("Time"),
        indexed,
    ):
        assert_right(read_log(source, REQUEST))
    assert_right(read_log({"t": T, "x": VALUES.T}, LogRequest(("x1", "x2"))))


def test_a_long_array_is_no_matrix_past_its_limit(tmp_path):
    long = np.arange(200_000.0)
    savemat(tmp_path / "log.mat", {"t": long, "angle": long, "u": long})
    assert read_log(tmp_path / "log.mat", REQUEST).values.shape == (200_000, 2)


def test_columns_and_times_by_request(tmp_path):
    picked = REQUEST._replace(picked={"time": 1, "angle": "2", "u": 3}, time_unit="ms")
    assert_right(read(tmp_path, text("", times=1000 * T), picked))
    assert_right(read(tmp_path, text("k,enc,u"), REQUEST._replace(picked={"angle": "ENC"}, sample_time=0.25)))
    whole = text(times=(1000 * T).astype(int))
    assert "--time-unit ms" in read(tmp_path, whole).doubts[0]
    assert_right(read(tmp_path, whole, REQUEST._replace(expected_step=0.25)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text("t,angel,u"), "no column is named angle; did you mean angel"),
        (text("t,angle (deg),u,angle (rad)", "{t},{y},{u},0"), "angle could be .*--column angle=2"),
        (text("k,angle,u"), "no column holds the time"),
        (text("t (V),angle,u"), "not one of time"),
        (text(""), "have no headings"),
        (text().replace("1200.5", "about 1"), "line 2, column angle: 'about 1' is not a number"),
        (text() + "10,1,5,2\n11,1,2\n", "line 42 has 4 cells"),
        (text() + text(), "line 43: the time goes back"),
        (text(times=45_000 + T / 86_400), "could be seconds, or a date in days"),
        (text(row="{t},{y},"), "the column u is empty"),
        ("t,angle,u\n0,1,2\n1,1,2\n", "it has 2 rows"),
        ("", "the file is empty"),
        (b"\x01\x02\x03", "not a text file"),
    ],
)
def test_what_is_ambiguous_is_named(content, cause, tmp_path):
    with pytest.raises(InputError, match=f"log.csv: .*{cause}"):
        read(tmp_path, content)


def test_a_file_past_a_limit_is_refused_unparsed(tmp_path):
    with pytest.raises(InputError, match="limit of 2,000,000 rows"):
        read(tmp_path, b"?\n" * (MAX_LOG_ROWS + 1000))
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(MAX_LOG_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        read_log(tmp_path / "log.csv", REQUEST)


def test_logs_must_agree_on_units(tmp_path):
    logs = [read(tmp_path, text(f"t,angle ({unit}),u")) for unit in ("deg", "rad")]
    with pytest.raises(InputError, match=r"angle is in deg .* and in rad"):
        check_units(logs, REQUEST.names)


def test_gaps_jitter_and_empty_cells_are_bridged_and_counted():
    rows = np.delete(np.arange(400), [50, 51, 52, 120, *range(200, 260)])
    t = 0.01 * (rows + np.random.default_rng(0).uniform(-0.2, 0.2, len(rows)))
    angle, u = np.sin(rows / 20), rows * 1.0
    angle[10], u[20], angle[30] = np.nan, np.nan, 50
    samples, counts = make_samples([read_log({"t": t, "angle": angle, "u": u}, REQUEST)], 1, drop_spikes=True)
    assert counts == {
        "rows": 336,
        "dropped_rows": 0,
        "gaps": 3,
        "missing_rows": 64,
        "empty_cells": 2,
        "repeated_rows": 0,
        "spikes": 1,
    }
    assert np.flatnonzero(samples.is_first).tolist() == [0, 200]
    assert np.flatnonzero(np.isnan(samples.y)).tolist() == [10, 30, 50, 51, 52, 120]
    assert np.flatnonzero(samples.history.variance).tolist() == [20, 50, 51, 52, 120]
    np.testing.assert_allclose(samples.step, 0.01, rtol=3e-3)


def test_a_clock_coarser_than_the_samples_is_refined():
    rows = np.arange(3, 100)
    log = read_log({"t": rows // 10, "angle": np.sin(rows), "u": rows}, REQUEST)
    np.testing.assert_allclose(make_samples([log], 1, drop_spikes=False)[0].stamped_step, 0.1)
