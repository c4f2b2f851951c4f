"""What many tests share: statistical comparisons, toy problems and the command line."""

import contextlib
import io
import json
import sys
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import jaxsim
from experiments import cli
from jaxsim import Estimate
from jaxsim.kernel import Host


def assert_agrees(estimate, truth, sharp=None):
    """Within five standard errors of an exact value, or of another `Estimate`.

    `sharp` is the most that those five standard errors may be, as a share of the largest true
    value, so that a noisy comparison cannot pass by saying nothing.
    """
    other = truth if isinstance(truth, Estimate) else Estimate(*[np.asarray(truth)] * 3)
    scale = np.abs(other.mean).max()
    margin = 5 * np.hypot(estimate.half_width, other.half_width) / 1.96 + 2e-6 * scale
    assert np.all(np.abs(estimate.mean - other.mean) <= margin), f"{estimate} against {other}"
    if sharp is not None:
        assert np.all(margin <= sharp * scale), f"{estimate} against {other} is too noisy to tell"


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each program compiled inside the block."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)

    def compile_kernel(host, module, compiled=Host.compiled):
        seen.append("kernel")
        return compiled(host, module)

    try:
        with mock.patch.object(Host, "compiled", compile_kernel):
            yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


class Bowl(jaxsim.Simulator):
    """Squared distance from `centre`, times `sign`, with noise in the level and in the slope."""

    centre: Any
    sign: Any = 1.0
    level_noise: Any = 1.0
    slope_noise: Any = 0.1

    def init(self, decision, stream):
        return ()

    def noise(self, stream):
        return ndtri(stream.uniform()), ndtri(stream.uniform())

    def step(self, decision, state, noise):
        offset = decision.astype(float) - self.centre
        value = jnp.sum(offset**2 + self.slope_noise * noise[1] * offset)
        return state, {"value": self.sign * (value + self.level_noise * noise[0])}

    def metrics(self, decision, state, totals):
        return totals


def bowl(space, centre, direction="min", **options):
    """A problem whose unconstrained optimum is `centre`, in either direction."""
    simulator = Bowl(centre=np.array(centre, float), sign=1.0 if direction == "min" else -1.0)
    objective = jaxsim.Objective("value", direction)
    return jaxsim.Problem(simulator, space, objective, jaxsim.Horizon(1), **options)


def small_inventory(**keys):
    """Three periods with demand 0..9, whose optima are `INVENTORY_OPTIMA`."""
    demand = jaxsim.Empirical(values=range(10))
    return jaxsim.Inventory(
        horizon=3, capacity=20, initial_stock=5, holding_cost=1, demand=demand, **keys
    )


INVENTORY_OPTIMA = [
    ({"orders": orders, "order_cost": order_cost, "shortage_cost": shortage_cost}, best)
    for orders, optima in (
        ([0, 10], (10.44, 24.745, 10.49, 31.635)),
        (None, (7.5, 13.5, 10.49, 25.785)),
    )
    for (order_cost, shortage_cost), best in zip(
        ((0, 1), (0, 10), (5, 1), (5, 10)), optima, strict=True
    )
]


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def assert_refused(finished, *parts):
    """Status 2, and one line of error that holds every part."""
    assert (finished.status, finished.out, finished.err.count("\n")) == (2, "", 1)
    assert all(part in finished.err for part in parts), finished.err


def simoptax(*arguments):
    """Run the command line in this process."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["simoptax", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            cli.main()
        except SystemExit as stop:
            status = stop.code or 0
    return Finished(status, out.getvalue(), err.getvalue())
