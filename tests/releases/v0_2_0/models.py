"""A user's own models and learners, for release 0.2.0. Do not edit: stored folders hash them."""

import random
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import jaxsim
import learners
from tests.releases.v0_1_0.models import Shelf, refill_at

COST = jaxsim.Objective("cost", "min", "per hour")


def repair_shop(repair=None, wage=35.0, **options):
    """Four machines, with spares and fitters. Repairs are exponential by default."""
    failures = jaxsim.Event(
        "failures",
        jaxsim.Exponential(mean=20),
        copies=4,
        when=lambda s: jnp.minimum(4, 4 + s.spares - s.broken),
        then=lambda s: {"broken": s.broken + 1},
    )
    repairs = jaxsim.Event(
        "repairs",
        repair or jaxsim.Exponential(mean=6),
        copies=2,
        when=lambda s: jnp.minimum(s.broken, s["fitters"]),
        then=lambda s: {"broken": s.broken - 1},
        adds={"cost": 120},
    )
    return jaxsim.event_model(
        {"broken": (0, 7)},
        [failures, repairs],
        {
            "cost": lambda s: s.wage * s.fitters + 8 * s.spares + 200 * (s.broken > s.spares),
            "in_shop": lambda s: s.broken,
        },
        jaxsim.joint(jaxsim.integers("fitters", 1, 2), jaxsim.integers("spares", 0, 3)),
        COST,
        ratios={"turnaround": ("in_shop", "failures")},
        parameters={"wage": wage},
        **options,
    )


def desk(mean=0.5, **options):
    """An M/G/1 queue whose jobs an instant event admits. A tenth of them cost 10 more.

    By Pollaczek and Khinchine, it holds 0.8125 jobs at a pace of 1, and 0.3021 at 2.
    """

    def leave(s):
        return {"jobs": s.jobs - 1}

    events = [
        jaxsim.Event("arrivals", jaxsim.Exponential(rate=1), then=lambda s: {"door": 1}),
        jaxsim.Event(
            "admissions", when=lambda s: s.door == 1, then=lambda s: {"door": 0, "jobs": s.jobs + 1}
        ),
        jaxsim.Event(
            "services",
            jaxsim.Lognormal(mean=mean, sd=0.25),
            when=lambda s: s.jobs > 0,
            speed=lambda s: s.pace,
            restarts=True,
            then=[(0.9, leave), jaxsim.Branch(0.1, then=leave, adds={"cost": 10})],
        ),
    ]
    return jaxsim.event_model(
        state={"jobs": (0, np.inf), "door": (0, 1)},
        events=events,
        averages={"cost": lambda s: 4 * s.jobs + s.pace, "present": lambda s: s.jobs},
        space=jaxsim.joint(jaxsim.reals("pace", 1, 3)),
        **options,
    )


def lamps():
    """Over its horizon, a mean share of 1 − 1/e of the lamps is lit."""
    failures = jaxsim.Event(
        "failures",
        jaxsim.Exponential(mean=8),
        copies=np.inf,
        when=lambda s: s.lit,
        then=lambda s: {"lit": s.lit - 1},
    )
    return jaxsim.event_model(
        {"lit": (0, 5)},
        [failures],
        {"light": lambda s: s.lit},
        jaxsim.integers("lamps", [1], 5),
        jaxsim.Objective("light", "max"),
        initial={"lit": lambda s: s.lamps[0]},
        horizon=8,
    )


class Kiosk(jaxsim.Simulator):
    """Customers come at a rate of 2."""

    wage: float

    def init(self, decision, stream):
        return ()

    def noise(self, stream):
        return -jnp.log(stream.uniform()) / 2, stream.normal(), stream.uniform((2,))

    def step(self, decision, state, noise):
        gap, error, tastes = noise
        sales = decision["staff"] * (decision["shares"] @ tastes) + 0.1 * error
        wages = self.wage * decision["staff"] * gap
        return state, {"time": gap, "sales": sales, "wages": wages, "waits": 1.0}

    def metrics(self, decision, state, totals):
        return {"profit": totals["sales"] - totals["wages"], "waits": totals["waits"]}


def kiosk(wage=0.25):
    """Each of the staff sells 10 and is paid 2.5. A mean of 21 waits for a customer begin."""
    space = jaxsim.joint(
        jaxsim.integers("staff", 1, 4, natural="lower"),
        jaxsim.reals("shares", [0, 0], 1, natural="both"),
    )
    return jaxsim.Problem(
        Kiosk(wage=wage),
        space.subject_to({"shares": [1, 1]}, equal_to=1),
        jaxsim.Objective("profit", "max"),
        jaxsim.Horizon(time=10, accruing=["wages"], at_start=["waits"]),
        start={"staff": 2, "shares": 0.5},
        effort=jaxsim.Effort(replications=512, budget=2000, per_candidate=8),
    )


def discounted_shelf():
    """If it is never refilled in its three steps, it earns 3 + 1.5 + 0.75."""
    return jaxsim.controlled(
        Shelf(),
        refill_at,
        jaxsim.choices("refill_at", [0, 2, 4], natural="both"),
        jaxsim.Objective("profit", "max"),
        jaxsim.Horizon(3),
        discount=0.5,
    )


def crew_metrics(decision, seed):
    size = decision["fitters"] + decision["helpers"]
    delay = random.Random(seed).uniform(11, 13) / size
    return {"cost": 3 * decision["fitters"] + 2 * decision["helpers"], "delay": delay}


def crew():
    """The cheapest crew that is quick enough has two fitters and two helpers."""
    return jaxsim.from_function(
        crew_metrics,
        jaxsim.joint(jaxsim.integers("fitters", 1, 4), jaxsim.integers("helpers", 0, 2)),
        jaxsim.Objective("cost", "min", largest_event=0),
        constraints=[jaxsim.Constraint("delay", at_most=3.5)],
    )


def random_search(search, *, batch: int = 8):
    decisions = np.vstack([search.start, search.sample(batch - 1)])
    trial = search.trial(decisions, replications=max(1, min(4, search.left // batch)))
    search.recommend(decisions[trial.order[0]])


@dataclass
class Sampling:
    space: object = None
    batch: int = 32

    def init(self, key):
        return key, self.space.sample(key)

    def ask(self, state):
        key, draw = jax.random.split(state[0])
        others = jax.vmap(self.space.sample)(jax.random.split(draw, self.batch - 1))
        return (key, state[1]), jnp.vstack([state[1], others])

    def tell(self, state, decisions, scores):
        return state[0], decisions[scores.mean(1).argmax()]

    def recommend(self, state):
        return state[1]


class Myopic(learners.ControlLearner):
    """It acts at random, and recommends the action of the greatest mean reward."""

    states: int = jaxsim.static()
    actions: int = jaxsim.static()
    step_size: float = 0.01

    def init(self, key):
        return jnp.full((self.states, self.actions), -100.0), jnp.int32(0), jnp.int32(0)

    def act(self, state, observation, allowed, uniform):
        action = (jnp.cumsum(allowed) > uniform * allowed.sum()).argmax()
        return (state[0], jnp.int32(observation), jnp.int32(action)), action

    def update(self, state, reward, duration, observation, allowed):
        means, seen, action = state
        change = self.step_size * (reward - means[seen, action])
        return means.at[seen, action].add(change), seen, action

    def recommend(self, state):
        return state[0].argmax(1)
