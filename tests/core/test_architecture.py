"""What holds the package's shape, besides import-linter's contracts."""

import ast
import collections
import dataclasses
import graphlib
from pathlib import Path

import diffrax
import grimp
import jax
import jaxtyping
import numpy as np
import pytest

import sqjax
from sqjax._build.classes import CLASSES
from sqjax._control.barriers import BARRIERS
from sqjax._engine import explicit, polynomial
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


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph("sqjax", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "sqjax._runtime.first_step" in imports["sqjax._check.predictive"]
    graphlib.TopologicalSorter(imports).prepare()  # its CycleError lists the circle


def test_no_module_is_imported_by_a_string():
    """import-linter cannot see such an import. `_cli` is the top layer, so its commands' can only go down."""
    importers = {"import_module", "resolve_name", "__import__"}
    found = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if importers & {getattr(node, field, None) for field in ("id", "attr", "name")}
    }
    assert found <= {"_cli/__init__.py"}


def test_three_modules_lie_loose_and_the_package_is_typed():
    assert sorted(path.name for path in PACKAGE.glob("*.py")) == ["__init__.py", "__main__.py", "_errors.py"]
    assert (PACKAGE / "py.typed").exists()


def test_the_stage_times_are_those_of_diffrax():
    np.testing.assert_array_equal(explicit.FRACTIONS, [0, *diffrax.Tsit5.tableau.c[:-1]])


def test_the_interpolant_is_that_of_diffrax(float64):
    zero = jax.numpy.zeros(7)
    interpolant = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=zero, y1=zero, k=jax.numpy.eye(7))
    # Its coefficients are up to 90 times the weights.
    np.testing.assert_allclose(
        explicit.TO_NODES, jax.vmap(interpolant.evaluate)(polynomial.NODES), atol=1e-13
    )


def test_nothing_reaches_into_jax_s_private_modules():
    assert [path.name for path in PACKAGE.rglob("*.py") if "jax._src" in path.read_text("utf-8")] == []


def test_shapes_are_enforced():
    assert quadratic(np.eye(2), np.ones(2)) == 2
    with pytest.raises(jaxtyping.TypeCheckError):
        quadratic(np.ones((3, 2)), np.ones(2))


@pytest.mark.parametrize("table", [name for name, table in TABLES.items() if table.KINDS])
def test_each_kind_has_a_class_that_takes_its_keys(table):
    for name, kind in TABLES[table].KINDS.items():
        assert set(kind.keys) <= set(TABLES[table].model_fields)
        if name not in ("fixed", "none"):
            assert set(kind.keys) <= {field.name for field in dataclasses.fields(CLASSES[table][name])}
    assert set(CLASSES[table]) == set(TABLES[table].KINDS) - {"none"}


def test_each_barrier_has_a_class():
    assert tuple(BARRIERS) == kinds.BARRIERS


def test_the_schema_and_the_classes_agree_on_the_drift():
    for name, learner in CLASSES["learner"].items():
        assert kinds.LEARNERS[name].estimates_drift == learner.estimates_drift
        assert kinds.LEARNERS[name].learns == learner.learns
        assert kinds.LEARNERS[name].estimates_plant == learner.estimates_plant
        assert kinds.LEARNERS[name].needs_plant_model == learner.needs_plant_model
    for name, safety in CLASSES["safety"].items():
        assert kinds.FILTERS[name].needs_drift == safety.needs_drift
        assert kinds.FILTERS[name].needs_plant_model == safety.needs_plant_model
