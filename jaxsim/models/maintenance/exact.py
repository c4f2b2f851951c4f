"""The exact value of any policy on (level, count), for one product with whole gamma shapes.

Production and life are written as exponential phases. One part is then an absorbing chain. It is
pushed forward count by count to the next renewal, and renewal reward closes the cycle.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special
from scipy.sparse import linalg

from jaxsim.distributions import Distribution, Exponential, Gamma
from jaxsim.errors import NoExactSolution
from jaxsim.exact import CLIMBED, climb
from jaxsim.problem import Solution
from jaxsim.space import Space

if TYPE_CHECKING:
    from jaxsim.models.maintenance.model import Maintenance

_MAX_STATES = 1500  # (level, life phase) pairs
_MAX_PHASES = 100
_MAX_PARTS = 5000  # in a mean life
_TIME, _SERVED, _IDLE, _FAILURES, _MAINTENANCES = range(5)


class _Stage(NamedTuple):
    """Where an activity leads from each state, and the five amounts that it adds on average."""

    leads_to: NDArray[np.float64]
    adds: NDArray[np.float64]


def _phases(time: Distribution) -> tuple[int, float]:
    if isinstance(time, Exponential):
        return 1, time.rate
    if isinstance(time, Gamma) and time.shape % 1 == 0 and time.shape <= _MAX_PHASES:
        return int(time.shape), time.rate
    raise NoExactSolution(
        "the exact solver needs production and time_to_failure to be exponential, or erlang or "
        f"gamma with a whole shape of at most {_MAX_PHASES}: use evaluate or optimize"
    )


class Solver:
    def __init__(self, model: "Maintenance") -> None:
        self.model, self.product = model, model.products[0]
        self.levels = np.arange(self.product.buffer + 1)

    def _stop(self, time: Distribution, counter: int) -> _Stage:
        """A repair or a maintenance, by level: demand goes on, and nothing is made."""
        rate = self.product.demand_rate
        grid = np.linspace(0, 2 * len(self.levels) + 50, 400) / rate

        def at_least(n: int) -> float:  # the n-th demand comes before the stop ends
            def density(t: Any) -> Any:
                return rate * np.exp(special.xlogy(n - 1, rate * t) - rate * t - special.gammaln(n))

            return time.survival_integral(grid, density)[-1]

        tail = np.array([1, *map(at_least, self.levels[1:]), 0])
        drop = self.levels[:, None] - self.levels
        leads_to = np.where(drop >= 0, -np.diff(tail)[drop], 0)
        leads_to[:, 0] = tail[:-1]
        adds = np.zeros((len(self.levels), 5))
        adds[:, _TIME], adds[:, counter] = time.mean, 1
        adds[:, _SERVED] = self.levels - leads_to @ self.levels
        return _Stage(leads_to, adds)

    @cached_property
    def _wait(self) -> _Stage:
        """A stopped machine waits for the level to fall to `resume_at`."""
        excess = np.maximum(self.levels - self.product.resume_level, 0)
        adds = np.zeros((len(self.levels), 5))
        adds[:, _SERVED] = excess
        adds[:, _TIME] = adds[:, _IDLE] = excess / self.product.demand_rate
        return _Stage(np.eye(len(self.levels))[self.levels - excess], adds)

    @cached_property
    def _maintenance(self) -> _Stage:
        leads_to, adds = self._stop(self.model.maintenance, _MAINTENANCES)
        adds[-1] += leads_to[-1] @ self._wait.adds  # begun at a full buffer, it leaves it stopped
        leads_to[-1] = leads_to[-1] @ self._wait.leads_to
        return _Stage(leads_to, adds)

    @cached_property
    def _attempt(self) -> tuple[NDArray[np.float64], _Stage]:
        """From (level, life phase): where a finished part leads; and the rest, with any repair."""
        model, product, levels = self.model, self.product, len(self.levels)
        if len(model.products) > 1:
            raise NoExactSolution("the exact solver takes one product: use evaluate or optimize")
        (lives, wear), (stages, pace) = _phases(model.time_to_failure), _phases(product.production)
        if levels * lives > _MAX_STATES or model.parts_in_a_life > _MAX_PARTS:
            raise NoExactSolution(
                f"the exact solver takes (buffer + 1) × life shape up to {_MAX_STATES:,}, and a "
                f"mean life of up to {_MAX_PARTS:,} parts: use evaluate or optimize"
            )
        demand = product.demand_rate * (self.levels > 0)
        leaving = sparse.kron(
            sparse.diags_array([demand, -demand[1:]], offsets=[0, -1]), np.eye(lives)
        )
        leaving += sparse.kron(
            sparse.eye_array(levels), wear * (np.eye(lives) - np.eye(lives, k=1))
        )
        in_one_phase = linalg.inv(
            sparse.csc_array(leaving + pace * sparse.eye_array(levels * lives))
        )
        reaches, time_in = np.eye(levels * lives), np.zeros((levels * lives,) * 2)
        for _ in range(stages):
            spent = reaches @ in_one_phase.toarray()
            reaches, time_in = pace * spent, time_in + spent
        time_at = time_in.reshape(-1, levels, lives)
        fails = wear * time_at[:, :, -1]
        repair = self._stop(model.repair, _FAILURES)
        adds = fails @ repair.adds
        adds[:, _TIME] += time_at.sum((1, 2))
        adds[:, _SERVED] += time_at.sum(2) @ demand
        finishes = reaches @ np.eye(levels * lives, k=lives)  # the part joins the buffer
        return finishes, _Stage(fails @ repair.leads_to, adds)

    def _value(self, maintain_at: Callable[[int], NDArray[np.bool_]]) -> dict[str, float]:
        finishes, attempt = self._attempt
        levels, every_start = len(self.levels), self.model.decide == "before_every_start"
        if every_start and maintain_at(0).any():
            raise NoExactSolution("this policy maintains a new machine: use evaluate")
        # A cycle starts production with a new machine, at any level below the buffer.
        mass = np.zeros((levels - 1, levels, len(finishes) // levels))
        mass[:, :, 0] = np.eye(levels - 1, levels)
        next_cycle, adds = np.zeros((levels - 1, levels)), np.zeros((levels - 1, 5))
        count = 0
        while mass.sum() > 1e-14:
            flat, count = mass.reshape(levels - 1, -1), count + 1
            next_cycle += flat @ attempt.leads_to
            adds += flat @ attempt.adds
            mass, maintain = (flat @ finishes).reshape(mass.shape), maintain_at(count)
            maintained = mass.sum(2) * maintain
            mass[:, maintain] = 0
            adds += mass[:, -1].sum(1, keepdims=True) * self._wait.adds[-1]
            mass[:, self.product.resume_level] += mass[:, -1]
            mass[:, -1] = 0
            if every_start:  # another decision, after the wait
                maintained += mass.sum(2) * maintain
                mass[:, maintain] = 0
            next_cycle += maintained @ self._maintenance.leads_to
            adds += maintained @ self._maintenance.adds
        balance = np.vstack([next_cycle[:, :-1].T - np.eye(levels - 1), np.ones(levels - 1)])
        amounts = np.linalg.lstsq(balance, np.eye(levels)[-1])[0] @ adds
        _, served, idle, failures, maintenances = amounts / amounts[_TIME]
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
        maintain = table.reshape(len(self.levels), -1) == 1
        return self._value(lambda count: maintain[:, min(count, maintain.shape[1] - 1)])

    def optimum(self, space: Space) -> Solution:
        def score(thresholds: NDArray[Any]) -> float:
            silly = self.model.decide == "before_every_start" and not thresholds.all()
            return -np.inf if silly else self.of_thresholds(thresholds)["reward_rate"]

        even = np.unique(np.geomspace(1, max(1, space.high[0]), 24).round())
        starts = np.minimum(np.outer(even, np.ones(space.dimension)), space.high).astype(int)
        best = climb(space, score, max(starts, key=score))
        return Solution(best, self.of_thresholds(best), CLIMBED)
