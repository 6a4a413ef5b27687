"""Simulink's scopes, dSPACE's captures and timeseries: signals by their labels or by their paths."""

import numpy as np
import pytest
from fit.log_files import (
    CAPTURE,
    SCOPE,
    SPEED,
    VALUES,
    VOLTS,
    T,
    as_matlab,
    assert_run,
    capture,
    cells,
    read,
    save,
    scope,
    structs,
)
from matio.utils.matclass import MatlabOpaque
from scipy.io.matlab import MatlabObject

from sqjax import InputError

NONE = np.zeros((0, 0))
PORTS = capture(
    {"Name": "Out1", "Path": "Model Root/speed", "Data": SPEED},
    {"Name": "Out1", "Path": "Model Root/Drive/volts", "Data": VOLTS},
)
FILES = {
    "scope": {"ScopeData": SCOPE},
    "scope in a struct": {"out": {"ScopeData": SCOPE, "tout": T[::2]}},
    "titles": {
        "S": scope({"values": SPEED, "title": "Speed (rad/s)"}, {"values": VOLTS, "label": "<volts>"})
    },
    "no time": {"S": SCOPE | {"time": NONE}, "tout": T},
    "outports": {
        "yout": scope(
            {"values": SPEED, "blockName": "rig/speed"}, {"values": VOLTS, "blockName": "rig/volts"}
        )
    },
    "a vector signal": {"S": scope({"values": VALUES, "label": "speed, volts"})},
    "three axes": {"S": scope({"values": VALUES.T[:, None], "label": "speed, volts"})},
    "a variable for each": {"speed": scope({"values": SPEED[None, None]}), "volts": scope({"values": VOLTS})},
    "a block for each": {
        "a": scope({"values": SPEED}, block="rig/speed"),
        "b": scope({"values": VOLTS}, block="rig/volts"),
    },
    "capture": {"run": CAPTURE},
    "capture of ports": {"run": PORTS},
    "capture as fields": CAPTURE,
    "old capture": {
        "run": capture(
            {"Name": '"Model Root"/"speed"/"Out1"', "Path": "", "Data": SPEED},
            {"Name": "Labels/volts", "Path": "", "Data": VOLTS},
        )
    },
    "second raster": {
        "run": capture(
            {"Name": "speed", "Data": SPEED, "XIndex": 2},
            {"Name": "volts", "Data": VOLTS, "XIndex": 2},
            rasters=[{"Data": 2 * T}, {"Data": T}],
        )
    },
    "named raster": {
        "run": capture(
            {"Name": "speed", "Data": SPEED, "Raster": "fast"},
            {"Name": "volts", "Data": VOLTS, "Raster": "fast"},
            rasters=[{"Data": 2 * T, "Raster": "slow"}, {"Data": T, "Raster": "fast"}],
        )
    },
    "raster of their length": {"run": CAPTURE | {"X": structs({"Data": T[::2]}, {"Data": T})}},
    "cells": {"t": T, "logs": cells({"name": "speed", "data": SPEED}, {"name": "volts", "data": VOLTS})},
    "plain vectors come first": {
        "t": T,
        "speed": SPEED,
        "volts": VOLTS,
        "old": structs(*[{"time": 2 * T, "speed": T, "label": "volts", "values": T}] * 2),
    },
}


@pytest.mark.parametrize("version", ["v6", "v7.3"])
@pytest.mark.parametrize("name", FILES)
def test_signals_are_found_by_their_labels(name, version, tmp_path):
    assert_run(read(save(tmp_path / "log.mat", FILES[name], version)))


@pytest.mark.parametrize(
    ("variables", "speed", "volts"),
    [
        ({"run": PORTS}, "run.Y(1).Data", "run.Y(2).Data"),
        ({"run": PORTS}, "Y(1, 1).Data(:)", "run.Y(2)"),
        ({"run": PORTS}, "Model Root/speed/Out1", "Drive/volts"),
        ({"S": SCOPE}, "S.signals(1).values(:,1)", "signals(2).values"),
        ({"S": scope({"values": VALUES, "label": "x (m)"})}, "x1", "S.signals(1).values(:, 2)"),
        ({"S": scope({"values": np.stack([[T, VOLTS], [SPEED, T]])})}, "S2", "S.signals.values(1,2,:)"),
        ({"t": T, "y": VALUES.T}, "y1", "y(2,:)"),
        ({"t": T, "y": cells(SPEED, VOLTS)}, "y{1}", "y{2}"),
        ({"r": structs({"t": 2 * T, "y": T, "u": T}, {"t": T, "y": SPEED, "u": VOLTS})}, "r(2).y", "r(2).u"),
    ],
)
def test_signals_are_picked_by_their_paths(variables, speed, volts, tmp_path):
    assert_run(read(save(tmp_path / "log.mat", variables), picked={"speed": speed, "volts": volts}))


def test_units_switches_and_a_picked_time(tmp_path):
    path = save(tmp_path / "log.mat", {"run": CAPTURE, "relay": VOLTS > 0}, "v7")
    log = read(path, ("speed", "relay"), picked={"time": "run.X(1).Data"})
    assert_run(log, values=np.column_stack([SPEED, VOLTS > 0]))
    assert log.units == ("rad/s", "")


def test_a_slower_raster_keeps_its_own_samples(tmp_path):
    run = capture(
        {"Name": "speed", "Data": np.append(SPEED[::2], 9), "XIndex": 1},
        {"Name": "volts", "Data": VOLTS, "XIndex": 2},
        rasters=[{"Data": np.append(T[::2] + 0.005, 2.1)}, {"Data": T}],
    )
    sparse = np.column_stack([np.where(np.arange(40) % 2, np.nan, SPEED), VOLTS])
    log = read(save(tmp_path / "log.mat", {"run": run}))
    assert_run(log, values=sparse, dropped=1, doubt="at most 10% of a step")


@pytest.mark.parametrize(
    ("variables", "picked", "cause"),
    [
        (
            {"S": SCOPE},
            {"volts": "amps"},
            r"S.time, speed = S.signals\(1\).values, volts = S.signals\(2\).values",
        ),
        ({"run": PORTS}, {"volts": "run.Y(3).Data"}, r"Out1 or volts = run.Y\(2\).Data.*--column volts=PATH"),
        ({"run": PORTS}, {"speed": "Out1"}, r"could be run.Y\(1\).Data or run.Y\(2\).Data"),
        ({"a": SCOPE, "b": SCOPE}, {}, r"pick one with --column 'speed=a.signals\(1\).values'"),
        ({"S": SCOPE | {"time": NONE}}, {}, "no column holds the time"),
        ({"S": SCOPE | {"time": T[1:]}}, {}, "differ in length.*S.time has 39"),
        ({"speed": scope({"values": T}), "volts": scope({"values": T}, time=T + 9)}, {}, "at the same time"),
        ({"t": T, "speed": 1j * T, "volts": T}, {}, "speed is complex"),
    ],
)
def test_what_is_not_found_is_listed(variables, picked, cause, tmp_path):
    with pytest.raises(InputError, match=f"log.mat: .*{cause}"):
        read(save(tmp_path / "log.mat", variables), picked=picked)


def test_an_object_that_is_saved_as_a_struct(tmp_path):
    series = {"speed": structs({"Time": T, "Data": SPEED}), "volts": structs({"Time": T, "Data": VOLTS})}
    objects = {name: MatlabObject(fields, "timeseries") for name, fields in series.items()}
    assert_run(read(save(tmp_path / "log.mat", objects)))


def matlab_object(classname, **properties):
    return MatlabOpaque(
        properties={key: as_matlab(value) for key, value in properties.items()}, classname=classname
    )


def timeseries(data, name="unnamed", unit="", **clock):
    even = {"Units": "seconds", "Time_": NONE, "Start_": 0.0, "Increment_": 0.05, "Length": 40.0}
    return matlab_object(
        "timeseries",
        Name=name,
        Data_=data,
        TimeInfo=matlab_object("tsdata.timemetadata", **even | clock),
        DataInfo=matlab_object("tsdata.datametadata", Units=unit),
    )


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_timeseries(version, tmp_path):
    logged = timeseries(VOLTS[None, None], "volts", Time_=1000 * T, Units="milliseconds")
    signal = matlab_object("Simulink.SimulationData.Signal", Name="volts", Values=logged)
    dataset = matlab_object("Simulink.SimulationData.Dataset", Storage_=cells(signal))
    variables = {
        "speed": timeseries(SPEED, unit="rad/s"),
        "out": matlab_object(
            "Simulink.SimulationOutput", Data={"logsout": dataset, "ScopeData": scope({"values": T})}
        ),
        "runs": structs({"y": timeseries(T)}, {"y": timeseries(SPEED)}),
        "odd": matlab_object("timeseries", Samples=T),
    }
    log = read(path := save(tmp_path / "log.mat", variables, version))
    assert_run(log)
    assert log.units == ("rad/s", "")
    assert_run(read(path, picked={"speed": "runs(2).y.Data", "volts": "out.logsout{1}.Values.Data"}))
    with pytest.raises(InputError, match=r"odd is a MATLAB object .* time = ts.Time"):
        read(path, ("speed", "odd"))
