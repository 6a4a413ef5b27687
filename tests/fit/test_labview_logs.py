"""LabVIEW measurement files: every layout gives the run, and no row is lost without being counted."""

import numpy as np
import pytest
from fit.log_files import SPEED, VALUES, VOLTS, T, assert_run, lvm, lvm_segment, read

from sqjax import InputError

FIRST, SECOND = slice(20), slice(20, None)
NEXT_DAY = {"Date": "2024/03/06", "Time": "00:00:00.25"}
SPECIAL = "***Start_Special***\nPacket_Notes\n1\t2\t3\nX_Value\ta\n***End_Special***\n"


def without_header(segment):
    return segment.partition("Comment\n")[2]


@pytest.fixture
def write(tmp_path):
    def write(text):
        (path := tmp_path / "log.lvm").write_bytes(text.encode("cp1252"))
        return path

    return write


LAYOUTS = {
    "plain": lambda x: lvm(x=x),
    "no last line end": lambda x: lvm(x=x).rstrip("\n"),
    "comments": lambda x: lvm(x=x, comment='valve 2 "open\\09at 14:05\tagain'),
    "a number as comment": lambda x: lvm(x=x, comment="7"),
    "comments but on the last row": lambda x: lvm(x=x, comment="on").removesuffix("\ton\n"),
    "decimal commas": lambda x: lvm(x=x).replace(".", ",").replace("\n", "\r\n"),
    "commas": lambda x: lvm(x=x, comment="a\\2Cb").replace("\t", ",").replace("Tab", "Comma"),
    "special blocks": lambda x: lvm(x=x).replace("Channels", SPECIAL + "Channels") + SPECIAL,
    "long notes": lambda x: lvm(x=x).replace("Channels", "Notes\tgain\n2\t3\t4\nChannels"),
    "one header": lambda x: lvm(lvm_segment(FIRST, x), without_header(lvm_segment(SECOND, x))),
    "X goes on": lambda x: lvm(lvm_segment(FIRST, x), lvm_segment(SECOND, x, **NEXT_DAY)),
    "X starts again": lambda x: lvm(lvm_segment(FIRST, x), lvm_segment(SECOND, x, 0, **NEXT_DAY)),
    "two files in one": lambda x: lvm(lvm_segment(FIRST, x)) + lvm(lvm_segment(SECOND, x)),
    "channels change places": lambda x: lvm(
        lvm_segment(FIRST, x), lvm_segment(SECOND, x, channels={"volts": VOLTS[20:], "speed": SPEED[20:]})
    ),
    "a header for each row": lambda x: lvm(
        *(lvm_segment(slice(k, k + 1), x, 0, Time=f"10:15:{t:09.6f}", Delta_X=1) for k, t in enumerate(T))
    ),
    "a temperature": lambda x: lvm(x=x, channels={"T": 20 + 9 * T, "speed": SPEED, "volts": VOLTS}),
    "a channel of times": lambda x: lvm(
        x=x, channels={"Time (ms)": 1000 * T, "speed": SPEED, "volts": VOLTS}, Delta_X=1
    ),
    "milliseconds": lambda x: lvm(x=x, Delta_X=50, X_Unit_Label="ms"),
}


@pytest.mark.parametrize("x", ["One", "No", "Multi"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name, x, write):
    assert_run(read(write(LAYOUTS[name](x))))


def test_units_escapes_and_picks(write):
    channels = {"Dev1/ai0": SPEED, "u\\2C left (Trigger)": VOLTS}
    path = write(lvm(x="Multi", channels=channels, Y_Unit_Label=["°/s", "Volts"]))
    log = read(path, picked={"speed": 2, "volts": "u, left", "time": "X_Value"})
    assert_run(log)
    assert log.units == ("°/s", "Volts")
    assert read(write(lvm(Y_Unit_Label=["", "V"]))).units == ("", "V")


def test_a_pause_between_segments_is_kept(write):
    later = lvm_segment(SECOND, start=0, Date="2024/03/06", Time="00:01:00.25")
    assert_run(read(write(lvm(lvm_segment(FIRST), later))), times=T + 60 * (T > 0.99))


@pytest.mark.parametrize("form", [str, without_header])
def test_a_time_that_starts_again_with_no_later_stamp_is_doubted(form, write):
    assert_run(read(write(lvm(lvm_segment(FIRST), form(lvm_segment(SECOND, start=0))))), doubt="starts again")


def test_the_step_of_signals_with_no_timing_is_doubted(write):
    path = write(lvm(x="No", Delta_X=1))
    assert_run(read(path), times=np.arange(40), doubt="no timing")
    assert_run(read(path, expected_step=0.05), doubt="0.05 s apart")
    assert_run(read(path, sample_time=0.05))
    assert_run(read(write(lvm(x="No", Delta_X=[1, 0.05]))))
    assert_run(read(write(lvm(x="No", Samples=1))), doubt="one by one")


@pytest.mark.parametrize("x", ["One", "No", "Multi"])
def test_channels_of_different_lengths_and_rates(x, write):
    short = read(write(lvm(x=x, channels={"speed": SPEED, "volts": VOLTS[:30]})))
    assert_run(short, values=np.column_stack([SPEED, np.where(T < 1.49, VOLTS, np.nan)]))
    slow = read(write(lvm(x=x, channels={"speed": SPEED, "volts": VOLTS[::2]}, Delta_X=[0.05, 0.1])))
    sparse = np.column_stack([SPEED, np.where(np.arange(40) % 2, np.nan, VOLTS)])
    assert_run(slow, values=sparse, doubt="fills 20 of the other's 40 rows")


@pytest.mark.parametrize("x", ["One", "No"])
def test_a_row_that_is_cut_anywhere_is_counted(x, write):
    whole = lvm(x=x)
    last = whole.splitlines()[-1]
    for kept in range(2, len(last)):
        log = read(write(whole[: -len(last) - 1] + last[:kept]))
        assert_run(log, T[:-1], VALUES[:-1], dropped=1, doubt="39 of 40 rows")


def test_junk_and_segments_of_other_channels_are_counted(write):
    assert_run(read(write(lvm().replace("\n1.000000", "\nbuffer overrun\n1.000000"))), dropped=1)
    unheaded = lvm_segment(channels={"speed": T[:3]}).replace("X_Value", "X_V?lue")
    assert_run(read(write(lvm(unheaded, lvm_segment()))), dropped=3)
    other = lvm_segment(channels={"pressure": T[:5]})
    assert_run(read(write(lvm(other, lvm_segment(), other))), dropped=10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lvm().replace("volts", "current"), "no column is named volts; choose from speed, current"),
        (lvm(channels={"a": T, "b": T}), "no column is named speed; choose from a, b"),
        (
            lvm(lvm_segment(), lvm_segment(channels={"speed": T})),
            "segment at line 70: no column is named volts",
        ),
        (lvm().replace("0.149400", "0.14x400"), "line 21, column speed: '0.14x400' is not a number"),
        (lvm().replace("\t", ",").replace(".", ","), "separator also the decimal mark"),
        (lvm(X_Dimension="Frequency"), "holds a spectrum"),
        (lvm() + "***Start_Special***\n", "line 60: the special block"),
        (lvm().partition("0.000000\t0.000000\t1")[0], "no rows below its header"),
        (lvm(x="No", Delta_X=""), "no column holds the time"),
    ],
    ids=lambda value: value[:30] if len(value) < 80 else "",
)
def test_what_cannot_be_read_is_named(text, cause, write):
    with pytest.raises(InputError, match=f"log.lvm: .*{cause}"):
        read(write(text))
