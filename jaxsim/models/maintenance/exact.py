"""The exact value of any policy on (level, count), for one product with integer gamma shapes.

The cycle is pushed forward count by count to the next renewal, and renewal reward closes it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxsim.errors import NoExactSolution
from jaxsim.exact import CLIMBED, climb
from jaxsim.models.maintenance.cycle import NEGLIGIBLE, Cycle, cycle_of
from jaxsim.problem import Solution
from jaxsim.space import Space

if TYPE_CHECKING:
    from jaxsim.models.maintenance.model import Maintenance


class Solver:
    def __init__(self, model: "Maintenance") -> None:
        self.model, self.product = model, model.products[0]

    @cached_property
    def _cycle(self) -> Cycle:
        return cycle_of(self.model)

    def _value(self, maintain_at: Callable[[int], NDArray[np.bool_]]) -> dict[str, float]:
        cycle = self._cycle
        if self.model.decide == "before_every_start" and maintain_at(0).any():
            raise NoExactSolution("this policy maintains a new machine: use evaluate")
        so_far, count = cycle.first, 1
        while so_far.leads_to.sum() > NEGLIGIBLE:
            so_far, count = cycle.advance(so_far, maintain_at(count)), count + 1
        time, *amounts = cycle.long_run(so_far.adds)
        served, idle, failures, maintenances = np.array(amounts) / time
        costs = failures * self.model.repair_cost + maintenances * self.model.maintenance_cost
        return {
            "reward_rate": served * self.product.revenue - costs,
            "service_level": served / self.product.demand_rate,
            "failures": failures,
            "maintenances": maintenances,
            "idle": idle,
        }

    def of_thresholds(self, thresholds: NDArray[Any]) -> dict[str, float]:
        by_level = np.append(thresholds[0], thresholds)
        return self._value(lambda count: count >= by_level)

    def of_table(self, table: NDArray[Any]) -> dict[str, float]:
        maintain = table.reshape(self.product.buffer + 1, -1) == 1
        return self._value(lambda count: maintain[:, min(count, maintain.shape[1] - 1)])

    def of_never_maintaining(self) -> dict[str, float]:
        return self._value(lambda count: np.zeros(self.product.buffer + 1, bool))

    def optimum(self, space: Space) -> Solution:
        def score(thresholds: NDArray[Any]) -> float:
            silly = self.model.decide == "before_every_start" and not thresholds.all()
            return -np.inf if silly else self.of_thresholds(thresholds)["reward_rate"]

        even = np.unique(np.geomspace(1, max(1, space.high[0]), 24).round())
        starts = np.minimum(np.outer(even, np.ones(space.dimension)), space.high).astype(int)
        best = climb(space, score, max(starts, key=score))
        return Solution(best, self.of_thresholds(best), CLIMBED)
