"""The systems of the papers, by name. Each module holds one model's."""

from experiments.shipped import flights, inventory, lines, maintenance, plants
from experiments.shipped.scenario import Scenario

SHIPPED: dict[str, Scenario] = {
    **lines.SCENARIOS,
    **maintenance.SCENARIOS,
    **plants.SCENARIOS,
    **flights.SCENARIOS,
    **inventory.SCENARIOS,
}
