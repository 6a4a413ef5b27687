"""SciPy's `solve_ivp`, a run at a time. At rtol 1e-11 these are also the references."""

import math

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks import cart_pole as rig
from benchmarks.peers import paper
from benchmarks.peers.identify import Identify


def _each(run):
    return lambda gains, rtol: np.array([run(float(gain), rtol) for gain in gains])


def _options(rtol):
    # The eighth-order method pays for its stages only at tight tolerances.
    return {"method": "DOP853" if rtol < 1e-8 else "RK45", "rtol": rtol, "atol": rtol / 100}


def printed(problem, runs):
    solve = starts(problem, runs)
    return lambda gains, rtol: solve([(gain, *paper.X0) for gain in gains], rtol)


def starts(problem, runs):
    """The printed algorithm by the method of steps: a window's dense output is the next window's history.

    A member is a gain and then a start.
    """

    def exploration(t, window):
        if window >= paper.EXPLORING_WINDOWS:
            return 0.0
        return paper.AMPLITUDE * sum(math.sin(frequency * t) for frequency in paper.PRINTED_FREQUENCIES)

    def field(t, z, gain, window, history):
        z = z.tolist()
        u = paper.printed_input(z, gain, exploration(t, window))
        if history is None:
            return paper.printed_field(z, u, z, u, 0.0)
        past = history(t - paper.WINDOW).tolist()
        past_u = paper.printed_input(past, gain, exploration(t - paper.WINDOW, window - 1))
        return paper.printed_field(z, u, past, past_u, 1.0)

    def run(gain, x0, rtol):
        z, history = np.array((*x0, *paper.PRINTED_START[2:])), None
        for window in range(round(problem["duration"] / paper.WINDOW)):
            start, end = window * paper.WINDOW, (window + 1) * paper.WINDOW
            solution = solve_ivp(
                field,
                (start, end),
                z,
                args=(gain, window, history),
                dense_output=True,
                first_step=end - start if window > 1 else 1e-7,
                **_options(rtol),
            )
            z, history = solution.y[:, -1], solution.sol
        return [z[10], -z[8], -z[9]]

    return lambda members, rtol: np.array([run(float(gain), x0, rtol) for gain, *x0 in members])


def published(problem, runs):
    def exploration(t, window):
        return (
            paper.AMPLITUDE
            * float(np.sin(paper.PUBLISHED_FREQUENCIES * t).sum())
            * (window < paper.EXPLORING_WINDOWS)
        )

    def field(t, y, actor, gain, window):
        y = y.tolist()
        return paper.published_field(y, paper.published_input(y, actor, gain, exploration(t, window)))

    def run(gain, rtol):
        x, critic, actor, cost = paper.X0, paper.PUBLISHED_CRITIC0, paper.PUBLISHED_ACTOR0, 0.0
        for window in range(round(problem["duration"] / paper.WINDOW)):
            start, end = window * paper.WINDOW, (window + 1) * paper.WINDOW
            solution = solve_ivp(
                field,
                (start, end),
                [*x, 0.0, 0.0],
                args=(actor, gain, window),
                first_step=end - start,
                **_options(rtol),
            )
            y = solution.y[:, -1].tolist()
            start_u = paper.published_input(x, actor, gain, exploration(start, window))
            end_u = paper.published_input(y, actor, gain, exploration(end + paper.WINDOW, window + 2))
            critic, actor = paper.published_update(critic, actor, x, start_u, y, end_u)
            x, cost = y[:2], cost + y[2] + y[3]
        return [cost, -actor[0], -actor[1]]

    return _each(run)


def identify(problem, runs):
    learner = Identify(problem["settings"], np)

    def run(gain, rtol):
        y = learner.first
        for window in range(learner.windows):
            span = window * learner.window, (window + 1) * learner.window
            y = solve_ivp(
                learner.field, span, y, args=(learner.gain(window), gain, window), **_options(rtol)
            ).y[:, -1]
        return learner.answer(y)

    return _each(run)


def cart_pole(problem, runs):
    def field(t, y, force):
        return rig.field(y, force)

    def run(x0, rtol):
        y = np.append(x0, 0.0)
        for _ in range(round(problem["duration"] / rig.SAMPLE_TIME)):
            y = solve_ivp(field, (0, rig.SAMPLE_TIME), y, args=(rig.regulator(y[:4]),), **_options(rtol)).y[
                :, -1
            ]
        return y[4:]

    return lambda starts, rtol: np.array([run(x0, rtol) for x0 in starts])
