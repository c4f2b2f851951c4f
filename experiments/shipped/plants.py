"""The plant of "Random-direction optimization algorithms…" (JOTA 110(1), 2001, Table 1)."""

from experiments.shipped.scenario import Scenario, exponential

_TABLE_1 = {
    "model": "hedging",
    "capacity": 900,
    "holding_cost": 0.1,
    "backlog_cost": 0.7,
    "time_to_failure": exponential(mean=20),
    "repair": exponential(mean=8),
    "level_range": [0, 8000],
}

SCENARIOS = {
    "hedging": Scenario(
        "The machine of JOTA 110(1), Table 1; its constant demand is this project's own",
        _TABLE_1 | {"demand_rates": [200]},
    ),
    "promotion": Scenario(
        "The plant of JOTA 110(1), Table 1; the rates of switching are this project's own",
        _TABLE_1
        | {
            "demand_rates": [150, 250],
            "regular": {"price": 10, "rate_to_high": 0.05, "rate_to_low": 0.45},
            "promotion": {"price": 8, "rate_to_high": 0.45, "rate_to_low": 0.05},
        },
    ),
}
