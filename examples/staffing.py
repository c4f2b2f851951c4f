"""How many agents should answer the phones? An M/M/c queue, with made-up figures.

Try it with `simoptax optimize examples.staffing:problem`.
"""

import jax.numpy as jnp

import jaxsim

MOST_AGENTS = 20


class CallCentre(jaxsim.Simulator):
    """One step is one call. The state is the time until each agent is free, soonest first."""

    calls_per_hour: float = 40.0
    talk_hours: float = 0.25
    wage: float = 20.0  # of an agent, an hour
    waiting_cost: float = 60.0  # of a caller, an hour

    def init(self, decision, stream):
        return jnp.where(jnp.arange(MOST_AGENTS) < decision[0].astype(int), 0.0, jnp.inf)

    def noise(self, stream):
        gap = -jnp.log(stream.uniform()) / self.calls_per_hour
        return gap, -jnp.log(stream.uniform()) * self.talk_hours

    def step(self, decision, busy, noise):
        gap, talk = noise
        busy = jnp.maximum(busy - gap, 0)
        wait, others = busy[0], jnp.append(busy[1:], jnp.inf)
        busy = jnp.clip(wait + talk, busy, others)  # the first agent moves back to its new place
        return busy, {"time": gap, "wait": wait, "calls": 1}

    def metrics(self, decision, busy, totals):
        wages = self.wage * decision[0].astype(float) * totals["time"]
        return {
            "cost": jaxsim.Ratio(wages + self.waiting_cost * totals["wait"], totals["time"]),
            "minutes_waited": jaxsim.Ratio(60 * totals["wait"], totals["calls"]),
        }


def problem(**figures):
    centre = CallCentre(**figures)
    agents = jaxsim.integers("agents", 11, MOST_AGENTS)
    hours = jaxsim.SteadyState(duration=1000, warmup=100, steps_per_time=centre.calls_per_hour)
    cost = jaxsim.Objective("cost", "min", "per hour")
    return jaxsim.Problem(centre, agents, cost, hours, budget=1000)
