"""Crossings of a set of any shape, against closed forms."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import sqjax
from sqjax._numerics.bounds import bounds_over

pytestmark = pytest.mark.usefixtures("float64")

SHAPES = ("disc", "distance", "spike in time", "spike in space", "window")


class Hazard(eqx.Module):
    """One of `SHAPES`, which the path (cos t, -sin t) is inside for about `width` either side of `when`."""

    shape: jax.Array
    when: jax.Array
    width: jax.Array

    def __call__(self, t, x):
        away = x - jnp.array([jnp.cos(self.when), -jnp.sin(self.when)])
        shapes = [
            away @ away - self.width**2,
            jnp.linalg.norm(away) - self.width,
            1 - 2 * jnp.exp(-(((t - self.when) / self.width) ** 2)),
            1 - 2 * jnp.exp(-jnp.sum(away**2) / self.width**2),
            jnp.where(jnp.abs(t - self.when) < self.width, -1.0, 1.0),
        ]
        return jnp.where(jnp.arange(len(shapes)) == self.shape, jnp.stack(shapes), 9.0)


def circling(h):
    plant = sqjax.LinearPlant([[0, 1], [-1, 0]], [0, 1], [1, 0])
    simulation = sqjax.Simulation(6.0)
    return sqjax.ClosedLoop(
        plant, sqjax.Cost(), sqjax.FixedGain([0, 0]), simulation, safe_set=sqjax.Constraints(h)
    )


def summary_of(shape, when, width):
    return sqjax.simulate(circling(Hazard(*map(jnp.asarray, (shape, when, width))))).summary


@pytest.mark.parametrize("shape", range(len(SHAPES)), ids=SHAPES)
def test_a_crossing_is_found_however_brief(shape):
    random = np.random.default_rng(shape)
    for when, width in zip(random.uniform(0.5, 5.5, 40), np.geomspace(1e-5, 0.1, 40), strict=True):
        reach = width * (np.sqrt(np.log(2)) if "spike" in SHAPES[shape] else 1)
        entry = when - (reach if shape in (2, 4) else 2 * np.arcsin(reach / 2))
        summary = summary_of(shape, when, width)
        assert sqjax.STATUS_NAMES[summary.status] == "unsafe", (when, width)
        assert summary.violation_time == pytest.approx(entry, abs=1e-5), (when, width)
        assert summary.end_time == 6 and summary.steps < 2000


@pytest.mark.parametrize("shape", [1, 4], ids=["distance", "window"])
def test_a_near_miss_is_no_crossing(shape):
    summary = summary_of(shape, 2.0, -1e-4)
    assert summary.status == 0
    assert summary.min_margin == pytest.approx(1e-4 if shape == 1 else 1, abs=1e-6)


def test_a_constraint_that_is_not_a_number_is_no_pass():
    assert sqjax.STATUS_NAMES[summary_of(2, np.nan, 0.1).status] == "diverged"


KNOTS = np.array([0, 2.3, 2.3001, 2.3002, 6])


def spike(t, when=2.3001, width=1e-4):
    return jnp.exp(-(((t - when) / width) ** 2))


HALF_SPIKE = 2.3001 - 1e-4 * np.sqrt(np.log(2))
WRITTEN_OTHERWISE = {
    "interp": (lambda t, x: jnp.interp(t, KNOTS, np.array([1.0, 1, -1, 1, 1])), 2.30005),
    "table": (lambda t, x: jnp.array([1.0, -1, 1, 1, 1])[jnp.searchsorted(KNOTS, t) - 1], 2.3),
    "equality": (lambda t, x: jnp.where(jnp.floor(1e4 * t) == 23000, -1.0, 1.0), 2.3),
    "cond": (lambda t, x: jax.lax.cond(t > 1, lambda: 1 - 2 * spike(t), lambda: 1.0), HALF_SPIKE),
    "map": (lambda t, x: 1 - 2 * jax.lax.map(lambda at: spike(t, at), jnp.array([2.3001, 4])), HALF_SPIKE),
}


@pytest.mark.parametrize("way", WRITTEN_OTHERWISE)
def test_a_brief_crossing_is_found_however_it_is_written(way):
    h, entry = WRITTEN_OTHERWISE[way]
    assert sqjax.simulate(circling(h)).summary.violation_time == pytest.approx(entry, abs=1e-5)


@pytest.mark.parametrize(("first", "second"), [(0.0, 0.9), (2.0, 3.0)], ids=["dip", "deeper crossing"])
def test_the_least_margin_is_that_of_the_deepest_spike(first, second):
    def h(t, x):
        return 1 - first * spike(t, 1.0) - second * spike(t)

    assert sqjax.simulate(circling(h)).summary.min_margin == pytest.approx(1 - second, abs=1e-5)


def test_an_operation_that_cannot_be_bounded_is_named():
    with pytest.warns(sqjax.SqjaxWarning, match="no interval rule for JAX's `reduce_prod`"):
        sqjax.simulate(circling(lambda t, x: 2 - jnp.prod(x)))


GRID = np.linspace(-2, 2, 23)
FUNCTIONS = [
    lambda x: jnp.sin(3 * x[0]) * jnp.cos(x[1]) - x[0] / (2 + x[1] ** 2),
    lambda x: jnp.linalg.norm(x - 0.3) + jnp.abs(x[0]) ** 3 - 1 / x[1],
    lambda x: jnp.tanh(jnp.array([[1.0, -2], [0.5, 3]]) @ x) @ x,
    lambda x: jnp.where((x[0] > 0) & ~(x[1] > 0.2), jnp.min(x * x), jax.nn.softplus(-x[1])),
    lambda x: jnp.mod(x[0], 0.4) - jnp.clip(x[1], -0.1, 0.5) * jax.nn.relu(x[0]),
    lambda x: jnp.interp(x[0], GRID, np.sin(40 * GRID)) + jnp.sin(9 * GRID)[jnp.digitize(x[1], GRID[1:])],
    lambda x: jax.scipy.ndimage.map_coordinates(np.sin(40 * np.outer(GRID, GRID)), list(11 + 3 * x), order=1),
    lambda x: jax.lax.fori_loop(0, 3, lambda k, y: jnp.sin(y + k) * x[1], x[0]) + jnp.tan(x[0]),
    lambda x: jax.lax.switch(jnp.floor(x[0] + 1).astype(int), [jnp.sin, jnp.abs, jnp.exp], x[1]),
    lambda x: jnp.where(
        jnp.floor(5 * x[0]) == jnp.floor(3 * x[1]), 1.0, jnp.convolve(x, np.array([2.0, -1]))[1]
    ),
    lambda x: jnp.arctan2(x[0], x[1]) + (1 + x[0] ** 2) ** x[1],
    lambda x: jnp.abs(x[0]) ** 2.5 + x[1] ** 2.0,
    lambda x: x[0] ** -3.0 + x[1] ** -1,
    lambda x: jnp.where(x[0].astype(int).astype(bool), 1.0, 0.0) - jax.nn.logsumexp(3 * x),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_bounds_hold_every_value_and_close_in_with_the_box(function):
    random = np.random.default_rng(0)
    low, widths = random.normal(size=(200, 2)), np.geomspace(1e-9, 3, 200)[:, None]
    least, most = jax.jit(jax.vmap(lambda *box: bounds_over(function, box)))(low, low + widths)
    values = jax.jit(jax.vmap(jax.vmap(function)))(low + widths * random.random((100, 200, 2)))
    assert np.all(least - 1e-12 <= values) and np.all(values <= most + 1e-12)
    assert np.all((most - least)[:20] < 1e-3)


def discs(t, x):
    return jnp.array([(x[0] + 1 - 0.1 * t) ** 2 + (x[1] - 0.9) ** 2 - 0.25, 3 - x[1]])


def among_discs(**simulation):
    return sqjax.ClosedLoop(
        sqjax.LinearPlant(np.zeros((2, 2)), np.eye(2), [-2, 2]),
        sqjax.Cost(),
        sqjax.FixedGain(np.eye(2)),
        sqjax.Simulation(8.0, **simulation),
        safe_set=sqjax.Constraints(discs),
        safety=sqjax.Safeguard(0.05),
    )


def test_the_safeguard_steers_round_a_moving_disc_as_scipy_does():
    sizes = np.array([1.56, 3])

    def rate(t, y):
        x, level = y[:2], np.maximum(1 - np.asarray(discs(t, y)) / sizes, 0)
        slopes = -np.array([[2 * (x[0] + 1 - 0.1 * t), 2 * (x[1] - 0.9)], [0, -1]]) / sizes[:, None]
        u = -x - 0.05 * (2 * level**2 / (1 - level**2) ** 3 * 2 * level) @ slopes
        return [*u, (x @ x + u @ u) / 2]

    truth = solve_ivp(rate, (0, 8), [-2, 2, 0], method="LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    summary = sqjax.simulate(among_discs()).summary
    assert summary.status == 0
    np.testing.assert_allclose([*summary.x, summary.cost], truth, rtol=1e-5, atol=1e-7)

    entry = brentq(lambda t: discs(t, np.array([-2, 2]) * np.exp(-t))[0], 0, 0.7)
    unguarded = sqjax.simulate(dataclasses.replace(among_discs(), safety=sqjax.Safeguard(0.0))).summary
    assert unguarded.violation_time == pytest.approx(entry, abs=1e-6)

    sampled = sqjax.simulate(among_discs(sample_time=0.005)).summary
    assert sampled.status == 0 and sampled.cost == pytest.approx(truth[2], rel=0.02)


def test_the_phase_plane_of_a_loop_shades_the_disc():
    ax = sqjax.plot.phase_plane(among_discs())
    assert any(text.get_text().startswith("unsafe at") for text in ax.get_legend().get_texts())
    (shaded,) = ax.collections[0].get_paths()
    assert np.ptp(shaded.vertices, axis=0) == pytest.approx([1, 1], abs=0.02)


@pytest.mark.parametrize("sample_time", [None, pytest.param(0.01, marks=pytest.mark.slow)])
def test_the_default_safeguard_keeps_drawn_plants_off_drawn_discs_in_any_units(sample_time):
    def status(key, safety):
        keys = jax.random.split(key, 6)
        unit, angle = (
            10 ** jax.random.uniform(keys[0], minval=-3, maxval=3),
            6.28 * jax.random.uniform(keys[1]),
        )
        x0, radius = (
            2 * jnp.array([jnp.cos(angle), jnp.sin(angle)]),
            jax.random.uniform(keys[3], (), float, 0.1, 0.35),
        )
        centre, drift = (
            x0 / 2 + 0.2 * jax.random.normal(keys[2], (2,)),
            0.05 * jax.random.normal(keys[4], (2,)),
        )
        loop = sqjax.ClosedLoop(
            sqjax.LinearPlant(0.2 * jax.random.normal(keys[5], (2, 2)), np.eye(2), x0 * unit),
            sqjax.Cost(),
            sqjax.FixedGain(np.eye(2)),
            sqjax.Simulation(5.0, sample_time=sample_time),
            safe_set=sqjax.Constraints(
                lambda t, x: jnp.sum((x / unit - centre - drift * t) ** 2) - radius**2
            ),
            safety=safety,
            noise=sample_time and 0.002 * unit,
        )
        return sqjax.simulate(loop).summary.status

    def statuses(safety):
        return jax.jit(jax.vmap(lambda key: status(key, safety)))(jax.random.split(jax.random.key(0), 200))

    assert np.all(statuses(sqjax.Safeguard()) == 0)
    assert np.mean(statuses(None) == sqjax.STATUS_NAMES.index("unsafe")) > 0.5  # the discs are in the way
