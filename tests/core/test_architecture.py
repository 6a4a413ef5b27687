"""What holds the package's shape, besides import-linter's contracts."""

import ast
import collections
import dataclasses
from pathlib import Path

import diffrax
import jaxtyping
import numpy as np
import pytest

import sqjax
from sqjax._engine import explicit
from sqjax._numerics.algebra import quadratic
from sqjax._scenario import kinds
from sqjax._scenario.tables import TABLES

PACKAGE = Path(sqjax.__file__).parent


def test_a_class_name_means_one_thing():
    names = collections.Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert names["Scenario"] == 1
    assert [name for name, count in names.items() if count > 1] == []


def test_three_modules_lie_loose_and_the_package_is_typed():
    assert sorted(path.name for path in PACKAGE.glob("*.py")) == ["__init__.py", "__main__.py", "_errors.py"]
    assert (PACKAGE / "py.typed").exists()


def test_the_stage_times_are_those_of_diffrax():
    np.testing.assert_array_equal(explicit.FRACTIONS, [0, *diffrax.Tsit5.tableau.c[:-1]])


def test_shapes_are_enforced():
    assert quadratic(np.eye(2), np.ones(2)) == 2
    with pytest.raises(jaxtyping.TypeCheckError):
        quadratic(np.ones((3, 2)), np.ones(2))


@pytest.mark.parametrize("table", [name for name, table in TABLES.items() if table.KINDS])
def test_each_kind_has_a_class_that_takes_its_keys(table):
    for name, kind in TABLES[table].KINDS.items():
        assert set(kind.keys) <= set(TABLES[table].model_fields)
        if kind.home and name != "fixed":
            assert set(kind.keys) <= {field.name for field in dataclasses.fields(kind.load())}


def test_the_schema_and_the_classes_agree_on_the_drift():
    assert all(kind.estimates_drift == kind.load().estimates_drift for kind in kinds.LEARNERS.values())
    assert all(kind.needs_drift == kind.load().needs_drift for kind in kinds.FILTERS.values() if kind.home)
