"""The paper's algorithm by `diffrax.diffeqsolve` alone: python examples/method_of_steps.py

Its critic reads the state one window ago, so it is a delay equation. Within one window that past is known,
and the equation is an ODE. So each window is solved with dense output, which is the next one's `args`.
"""

import diffrax
import equinox as eqx
import jax

import sqjax


@eqx.filter_jit
def solve_window(term, start, end, y0, past):
    return diffrax.diffeqsolve(
        term,
        diffrax.Tsit5(),
        start,
        end,
        (end - start) / 4,
        y0,
        args=past,
        saveat=diffrax.SaveAt(t1=True, dense=True),
        stepsize_controller=diffrax.PIDController(rtol=1e-10, atol=1e-12),
        max_steps=1024,
    )


def solve(loop):
    """The state, the cost and the weights at the end. The duration must be a whole number of windows."""
    term, y0, unpack = sqjax.ode(loop)
    window = loop.learner.window
    solution = solve_window(term, 0 * window, window, y0, lambda t: y0)
    for count in range(1, round(float(loop.simulation.duration / window))):
        solution = solve_window(term, count * window, (count + 1) * window, solution.ys[-1], solution)
    return unpack(solution.ys[-1])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    loop = sqjax.closed_loop(sqjax.example("paper"))
    print(f"cost by diffeqsolve  {solve(loop).cost:.8f}")
    print(f"cost by simulate     {sqjax.simulate(loop).summary.cost:.8f}")
