"""JiTCDDE: the delay equation compiled to C once, with the gain and the switches as parameters."""

import contextlib
import tempfile
import warnings

import numpy as np
import symengine
from jitcdde import jitcdde, t, y

from benchmarks.peers import paper


def printed(problem, runs):
    solve = starts(problem, runs)
    return lambda gains, rtol: solve([(gain, *paper.X0) for gain in gains], rtol)


def starts(problem, runs):
    """The printed algorithm. A member is a gain and then a start."""
    gain, exploring, explored, learning, u, past_u = symengine.symbols(
        "gain exploring explored learning u past_u"
    )
    z = [y(i) for i in range(11)]
    past = {i: symengine.Symbol(f"past_{i}") for i in (0, 1, 8, 9, 10)}

    def exploration(time):
        return paper.AMPLITUDE * sum(
            symengine.sin(frequency * time) for frequency in paper.PRINTED_FREQUENCIES
        )

    # Helpers are computed once a call, so the history is read and the sines are taken no more than needed.
    helpers = [
        *((symbol, y(i, t - paper.WINDOW)) for i, symbol in past.items()),
        (u, paper.printed_input(z, gain, exploring * exploration(t))),
        (past_u, paper.printed_input(past, gain, explored * exploration(t - paper.WINDOW))),
    ]
    equation = jitcdde(
        paper.printed_field(z, u, past, past_u, learning),
        helpers=helpers,
        control_pars=[gain, exploring, explored, learning],
        delays=[paper.WINDOW],
        max_delay=paper.WINDOW,
        verbose=False,
    )
    # It builds through setuptools, which would read any pyproject.toml in the current folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        equation.compile_C(simplify=False, do_cse=True)
    switches = [
        (0.0, (1, 1, 0)),
        (paper.WINDOW, (1, 1, 1)),
        (paper.UNTIL, (0, 1, 1)),
        (paper.UNTIL + paper.WINDOW, (0, 0, 1)),
    ]

    def run(value, x0, rtol):
        equation.purge_past()
        equation.constant_past((*x0, *paper.PRINTED_START[2:]))
        equation.set_integration_parameters(
            rtol=rtol, atol=rtol / 100, first_step=1e-7, min_step=1e-15, max_step=1.0
        )
        for time, flags in switches:
            if time >= problem["duration"]:
                break
            if time > 0:
                equation.integrate(time)
            equation.set_parameters(value, *flags)
            # A jump of nothing cuts the last step at the switch, and takes the derivative anew.
            equation.jump(np.zeros(11), time, width=1e-12, forward=time > 0)
        end = equation.integrate(problem["duration"])
        return [end[10], -end[8], -end[9]]

    def solve(members, rtol):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it remarks on steps longer than the delay, which it handles
            return np.array([run(float(value), x0, rtol) for value, *x0 in members])

    return solve
