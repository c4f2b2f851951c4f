"""The inventory of Chang, Fu, Hu and Marcus (IEEE TAC, 2007), with the costs of its Figure 2."""

from experiments.shipped.scenario import Scenario

SCENARIOS = {
    "inventory": Scenario(
        "3 periods with lost sales: section V of the SAMW paper",
        {
            "model": "inventory",
            "horizon": 3,
            "capacity": 20,
            "initial_stock": 5,
            "holding_cost": 3,
            "shortage_cost": 12,
            "order_cost": 0,
            "orders": [0, 5, 10, 15, 20],
            "demand": {"dist": "empirical", "values": [0, 5, 10, 15, 20]},
        },
    )
}
