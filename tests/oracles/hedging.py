"""An unreliable machine that makes a fluid up to a hedging level, from event to event."""

import math
import random

from .sampling import sampler


def simulate(scenario, levels, duration, seed, warmup=0.0):
    """Measure for `duration` after `warmup`; `levels` is [hedging] or [promotion, hedging].

    The run starts at the hedging level, with the machine up and demand at its first rate.
    `cost_rate` is holding and backlog alone. Where there are prices, `profit_rate` is revenue
    less that cost.
    """
    regular, promotion = scenario.get("regular", {}), scenario.get("promotion")
    if len(levels) != (2 if promotion else 1) or levels[0] > levels[-1]:
        raise ValueError("levels are [hedging], or [promotion, hedging] in rising order")
    promotion_level, hedging_level = float(levels[0]), float(levels[-1])
    demand_rates = scenario["demand_rates"]
    rng = random.Random(seed)
    time_to_failure = sampler(scenario.get("time_to_failure"), rng)
    repair = sampler(scenario.get("repair"), rng)

    stock, up, high = hedging_level, True, False
    until_machine = time_to_failure()
    for remaining in (warmup, duration):
        cost = revenue = 0.0
        while remaining > 0:
            demand = demand_rates[high]
            drift = (scenario["capacity"] if up else 0) - demand
            if stock >= hedging_level:
                drift = min(drift, 0)

            # Stock that is falling from the promotion level is below it at once.
            promoting = stock > promotion_level or (stock == promotion_level and drift >= 0)
            terms = promotion if promotion and promoting else regular

            # Switches are memoryless, so the time to the next is drawn afresh at every event.
            until_switch = math.inf
            if len(demand_rates) > 1:
                rate = terms["rate_to_low" if high else "rate_to_high"]
                until_switch = rng.expovariate(rate) if rate > 0 else math.inf

            ahead = [x for x in (0.0, promotion_level, hedging_level) if (x - stock) * drift > 0]
            until_level, level = min(
                (((x - stock) / drift, x) for x in ahead), default=(math.inf, None)
            )

            # No step crosses zero, so cost is linear within it.
            step = min(remaining, until_machine, until_switch, until_level)
            middle = stock + drift * step / 2
            cost += step * scenario["holding_cost"] * max(middle, 0)
            cost += step * scenario["backlog_cost"] * max(-middle, 0)
            revenue += step * terms.get("price", 0) * demand

            stock = level if step == until_level else stock + drift * step
            remaining -= step
            until_machine -= step
            if until_machine == 0:
                up = not up
                until_machine = time_to_failure() if up else repair()
            if step == until_switch:
                high = not high

    result = {"cost_rate": cost / duration}
    if "price" in regular:
        result["profit_rate"] = (revenue - cost) / duration
    return result
