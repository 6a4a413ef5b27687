"""One run of a rig, written as LabVIEW, Simulink and ControlDesk write it."""

import numpy as np
from matio import save_to_mat
from scipy.io import savemat

from sqjax._files.logs.read import LogRequest, read_log

T = np.arange(40) * 0.05
SPEED, VOLTS = np.round(np.sin(3 * T), 4), np.repeat([1, -1, 0.5, 0], 10)
VALUES = np.column_stack([SPEED, VOLTS])


def read(path, names=("speed", "volts"), **request):
    return read_log(path, LogRequest(names, **request))


def assert_run(log, times=T, values=VALUES, dropped=0, doubt=None):
    np.testing.assert_allclose(log.times, times, atol=1e-6)
    np.testing.assert_array_equal(log.values, values)
    assert log.dropped_rows == dropped
    assert [doubt in text for text in log.doubts] == [True] * (doubt is not None)


LVM_HEADER = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nReader_Version\t2\nSeparator\tTab\nDecimal_Separator\t.\n"
    "Operator\tlab\nDate\t2024/03/05\nTime\t23:59:59.25\n***End_of_Header***\t\n"
)


def lvm_segment(rows=slice(None), x="One", start=None, comment="", channels=None, **tags):
    """`start` is X0, and a tag is one value or a list with one for each channel."""
    channels = channels or {"speed": SPEED[rows], "volts": VOLTS[rows]}
    sizes = [len(values) for values in channels.values()]
    start = T[rows][0] if start is None else start
    usual = {"Samples": sizes, "Date": "2024/03/05", "Time": "23:59:59.25", "X_Dimension": "Time"}
    tags = usual | {"X0": f"{start:.16E}", "Delta_X": "0.050000"} | tags
    tags = {tag: value if isinstance(value, list) else [value] * len(sizes) for tag, value in tags.items()}
    gap = "\t\t" if x == "Multi" else "\t"
    lines = ["\t", f"Channels\t{len(sizes)}\t\t"]
    lines += [f"{tag}\t{gap.join(map(str, values))}\t" for tag, values in tags.items()]
    names = ("\tX_Value\t" if x == "Multi" else "\t").join(channels)
    lines += ["***End_of_Header***\t\t\t", f"X_Value\t{names}\tComment"]
    for k in range(max(sizes)):
        cells = []
        for at, values in enumerate(channels.values()):
            if x == "Multi" or at == 0:
                has_x = x != "No" and k < len(values)
                cells.append(f"{start + k * float(tags['Delta_X'][at]):.6f}" if has_x else "")
            cells.append(f"{values[k]:.6f}" if k < len(values) else "")
        lines.append("\t".join(cells + [comment] * bool(comment)))
    return "\n".join(lines) + "\n"


def lvm(*segments, **options):
    return LVM_HEADER + ("".join(segments) or lvm_segment(**options))


def structs(*elements):
    array = np.empty((1, len(elements)), [(field, "O") for field in elements[0]])
    for at, element in enumerate(elements):
        array[0, at] = tuple(map(as_matlab, element.values()))
    return array


def cells(*elements):
    array = np.empty((1, len(elements)), object)
    for at, element in enumerate(elements):
        array[0, at] = as_matlab(element)
    return array


def as_matlab(value):
    if isinstance(value, dict):
        return structs(value)
    if isinstance(value, str):
        return np.array([value])
    if not isinstance(value, np.ndarray | int | float):
        return value
    return np.reshape(value, (-1, 1)) if np.ndim(value) < 2 else value


def scope(*signals, time=T, block="rig/Scope"):
    usual = {"values": None, "dimensions": 1, "label": "", "title": ""}
    return {"time": time, "signals": structs(*(usual | signal for signal in signals)), "blockName": block}


def capture(*signals, rasters=({"Data": T[None]},)):
    usual = {"Name": "", "Type": 4, "Data": None, "Unit": "", "Path": "Labels"}
    return {
        "X": structs(*({"Name": "", "Type": 4, "Unit": "s"} | raster for raster in rasters)),
        "Y": structs(*(usual | signal for signal in signals)),
        "Description": {"General": {"User": "lab", "DateTime": "05.03.2024 10:15:00"}},
    }


SCOPE = scope({"values": SPEED, "label": "speed"}, {"values": VOLTS, "label": "volts"})
CAPTURE = capture(
    {"Name": "speed", "Data": SPEED[None], "Unit": "rad/s"}, {"Name": "volts", "Data": VOLTS[None]}
)


def save(path, variables, version="v6"):
    variables = {name: as_matlab(value) for name, value in variables.items()}
    if version == "v6":
        savemat(path, variables)
    else:
        save_to_mat(path, variables, version=version)
    return path
