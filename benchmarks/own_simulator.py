"""A user's simulator with rings and a histogram in each lane, beside a Numba loop and XLA.

python -m benchmarks.own_simulator
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxsim
from benchmarks.baselines import desk
from benchmarks.timing import measure, print_table, require_agreement

SERVERS, EVENTS, RING, BINS = 6, 32_000, 64, 64
KEYS = {"arrival_rate": 1.0, "urgent": 0.3, "location": 1.45, "spread": 0.6, "bin_width": 0.5}


class Desk(jaxsim.Simulator):
    """Urgent jobs go first. It is written plainly, with no thought for either back end."""

    arrival_rate: float
    urgent: float
    location: float
    spread: float
    bin_width: float

    def init(self, decision: Any, stream: Any) -> Any:
        queues = jnp.zeros((2, RING)), jnp.zeros(2, int), jnp.zeros(2, int)
        servers = jnp.full(SERVERS, jnp.inf), jnp.zeros(SERVERS)
        return jnp.zeros(()), queues, servers, jnp.zeros(BINS, int)

    def noise(self, stream: Any) -> Any:
        gap = -jnp.log(stream.uniform()) / self.arrival_rate
        kind = (stream.uniform() >= self.urgent).astype(int)
        return gap, kind, jnp.exp(self.location + self.spread * stream.normal())

    def step(self, decision: Any, state: Any, noise: Any) -> Any:
        (arrival, (stamps, heads, sizes), (ends, came), histogram), (gap, kind, service) = (
            state,
            noise,
        )
        server = ends.argmin()
        arrives, now = arrival < ends[server], jnp.minimum(arrival, ends[server])
        joins = arrives & (sizes[kind] < RING)
        place = jnp.where(joins, (heads[kind] + sizes[kind]) % RING, RING)
        stamps, sizes = stamps.at[kind, place].set(now), sizes.at[kind].add(joins.astype(int))
        stay = jnp.minimum(((now - came[server]) / self.bin_width).astype(int), BINS - 1)
        histogram = histogram.at[stay].add((~arrives).astype(int))
        ends = jnp.where(arrives, ends, ends.at[server].set(jnp.inf))

        server, kind = ends.argmax(), (sizes[0] == 0).astype(int)
        starts = (ends[server] == jnp.inf) & (sizes.sum() > 0)
        ends = jnp.where(starts, ends.at[server].set(now + service), ends)
        came = jnp.where(starts, came.at[server].set(stamps[kind, heads[kind] % RING]), came)
        heads, sizes = (
            heads.at[kind].add(starts.astype(int)),
            sizes.at[kind].add(-starts.astype(int)),
        )
        arrival = jnp.where(arrives, now + gap, arrival)
        return (arrival, (stamps, heads, sizes), (ends, came), histogram), {}

    def metrics(self, decision: Any, state: Any, totals: Any) -> Any:
        histogram = state[-1].astype(float)
        return {"on_time": histogram[:16].sum() / histogram.sum(), "stays": histogram}


if __name__ == "__main__":
    objective, length = jaxsim.Objective("on_time", "max"), jaxsim.Horizon(EVENTS)
    problem = jaxsim.Problem(Desk(**KEYS), jaxsim.integers("nothing", [], []), objective, length)

    def ours(backend: str, count: int) -> Any:
        def run() -> jaxsim.Estimate:
            return jaxsim.evaluate(problem, replications=count, backend=backend).value.at(0)

        return measure(f"simoptax, {backend}", count * EVENTS, run)

    def with_numba() -> jaxsim.Estimate:
        stays = desk.stays(KEYS | {"ring": RING, "bins": BINS}, SERVERS, 2048, EVENTS)
        return jaxsim.Estimate.of(stays[:, :16].sum(1) / np.sum(stays, 1))

    timings = [
        measure("Numba (baseline)", 2048 * EVENTS, with_numba),
        ours("kernel", 8192),
        ours("xla", 512),
    ]
    for timing in timings:
        require_agreement(timing.name, timings[0].result, timing.result)
    print_table("A desk with two classes of jobs", "events", timings, timings[0])
