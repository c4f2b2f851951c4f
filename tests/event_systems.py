"""Systems written as events, as a user would, for tests and benchmarks."""

import jax.numpy as jnp

import jaxsim
from jaxsim import Event, Exponential


def repair_shop(repair=None, **options):
    """Ten machines with spares and a repair crew."""
    return jaxsim.event_model(
        state={"broken": (0, 16)},
        events=[
            Event(
                "failures",
                Exponential(mean=40),
                copies=10,
                when=lambda s: jnp.minimum(10, 10 + s.spares - s.broken),
                then=lambda s: {"broken": s.broken + 1},
            ),
            Event(
                "repairs",
                repair or Exponential(mean=6),
                copies=4,
                when=lambda s: jnp.minimum(s.broken, s.fitters),
                then=lambda s: {"broken": s.broken - 1},
                adds={"cost": 120},
            ),
        ],
        averages={
            "cost": lambda s: (
                35 * s.fitters + 8 * s.spares + 200 * jnp.maximum(s.broken - s.spares, 0)
            )
        },
        space=jaxsim.joint(jaxsim.integers("fitters", 1, 4), jaxsim.integers("spares", 0, 6)),
        objective=jaxsim.Objective("cost", "min", "per hour"),
        **options,
    )


def line(model, **options):
    """A `TransferLine` that blocks before service, with three events for each machine."""
    last = len(model.machines) - 1

    def machine(m, times):
        def works(s):
            ready = s[f"down{m}"] == 0
            ready &= s[f"buffer{m - 1}"] > 0 if m else True
            return ready & (s[f"buffer{m}"] < s.sizes[m] if m < last else True)

        def finish(s):
            taken = {f"buffer{m - 1}": s[f"buffer{m - 1}"] - 1} if m else {}
            return taken | ({f"buffer{m}": s[f"buffer{m}"] + 1} if m < last else {})

        name, adds = f"finish{m}", {}
        if m == last:
            name, adds = "throughput", {"profit_rate": model.profit_per_part}
        return [
            Event(name, times.processing, when=works, then=finish, adds=adds),
            Event(f"fail{m}", times.time_to_failure, when=works, then=lambda s: {f"down{m}": 1}),
            Event(
                f"repair{m}",
                times.repair,
                when=lambda s: s[f"down{m}"] == 1,
                then=lambda s: {f"down{m}": 0},
            ),
        ]

    def held(s):
        return sum(s[f"buffer{m}"] for m in range(last))

    return jaxsim.event_model(
        state={f"buffer{m}": (0, model.max_buffer) for m in range(last)}
        | {f"down{m}": (0, 1) for m in range(last + 1)},
        events=[event for pair in enumerate(model.machines) for event in machine(*pair)],
        averages={"profit_rate": lambda s: -s.holding_cost * held(s), "work_in_progress": held},
        space=jaxsim.integers("sizes", [1] * last, model.max_buffer),
        objective=jaxsim.Objective("profit_rate", "max"),
        parameters={"holding_cost": model.holding_cost},
        **options,
    )
