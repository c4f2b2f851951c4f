"""Backward induction over the periods. A *table* holds an action for each period and stock."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsim.core.errors import NoExactSolution
from jaxsim.models.inventory.process import Ordering
from jaxsim.problem import Exact, Solution
from jaxsim.random.distributions import Distribution

MAX_CAPACITY = 3000
MAX_WORK = 10**9  # periods × stocks²
_SEARCH_WORK = 10**7  # the same, times the sequences of levels kept in the search for the best


@dataclass(frozen=True)
class Induction:
    process: Ordering
    demand: Distribution
    discount: float
    levels: NDArray[Any]  # that an order-up-to policy may use

    @property
    def _stocks(self) -> NDArray[Any]:
        return np.arange(self.process.capacity + 1)

    @property
    def _work(self) -> int:
        return self.process.horizon * len(self._stocks) * max(len(self._stocks), len(self.levels))

    @cached_property
    def _period(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """By the stock after ordering: the next stock's distribution, its mean, the sales lost."""
        if self.process.capacity > MAX_CAPACITY or self._work > MAX_WORK:
            raise NoExactSolution(
                f"the exact solver takes a capacity of {MAX_CAPACITY:,} and a horizon × capacity² "
                f"of {MAX_WORK:,}: count stock in larger units, or use evaluate and optimize"
            )
        stocks = self._stocks
        at_least = np.tril(self.demand.cdf(stocks)[stocks[:, None] - stocks])  # P(next ≥ column)
        at_least[:, 0] = 1
        moves = -np.diff(at_least, append=0)
        left = moves @ stocks
        # Where no demand is larger, a huge shortage cost must not multiply a rounding error.
        covered = self.demand.cdf(stocks) >= self.demand.cdf(np.array(2.0**53))
        return moves, left, np.where(covered, 0, np.maximum(self.demand.mean - stocks + left, 0))

    def _costs(self, actions: NDArray[Any], later: NDArray[Any]) -> NDArray[Any]:
        """From each stock on, [*later, *actions], given the costs `later` from the next period."""
        (moves, left, lost), process = self._period, self.process
        stocked = process.holding_cost * left + process.shortage_cost * lost
        stocked = stocked + self.discount * later @ moves.T
        after = self._stocks + process.orders[actions]
        costs = stocked.take(after, -1, mode="clip") + process.order_cost * (actions > 0)
        return np.where(after <= process.capacity, costs, np.inf)

    def _occupancy(self, table: NDArray[Any]) -> NDArray[Any]:
        """The distribution of the stock at the start of each period."""
        moves, rows = self._period[0], [1.0 * (self._stocks == self.process.initial_stock)]
        for actions in table[:-1]:
            after = self._stocks + self.process.orders[actions]
            rows.append(np.bincount(after, rows[-1], len(after)) @ moves)
        return np.array(rows)

    def _up_to(self, levels: NDArray[Any]) -> NDArray[Any]:
        room = np.minimum(levels, self.process.capacity)[:, None] - self._stocks
        return self.process.largest_within[np.maximum(room, 0)]

    def _allowed(self, table: NDArray[Any]) -> NDArray[Any]:
        """As `table_policy` reads it: an order that does not fit is not placed."""
        table = np.reshape(table, self.process.table_shape)
        fits = self._stocks + self.process.orders[table] <= self.process.capacity
        return np.where(fits, table, 0)

    def table_value(self, table: NDArray[Any]) -> dict[str, float]:
        (_, left, lost), process, table = self._period, self.process, self._allowed(table)
        after, occupancy = self._stocks + process.orders[table], self._occupancy(table)
        left, lost, ordered = (
            (occupancy * x).sum(1) for x in (left[after], lost[after], table > 0)
        )
        costs = process.holding_cost * left + process.shortage_cost * lost
        costs += process.order_cost * ordered
        totals = {"left": left.sum(), "lost": lost.sum(), "ordered": ordered.sum()}
        total_cost = costs @ self.discount ** np.arange(process.horizon)
        return {"total_cost": total_cost, **process.metrics(totals)}

    def value(self, levels: NDArray[Any]) -> dict[str, float]:
        return self.table_value(self._up_to(levels))

    @cached_property
    def _best_table(self) -> NDArray[Any]:
        actions = np.unique(self.process.largest_within)[:, None]
        later, rows = np.zeros(len(self._period[0])), []
        for _ in range(self.process.horizon):
            costs = self._costs(actions, later)
            later = costs.min(0)
            rows.append(costs.argmin(0))
        return np.array(rows[::-1])

    def _best_levels(self) -> tuple[NDArray[Any], bool]:
        """The cheapest order-up-to policy found, and whether every one was tried.

        Sequences of levels grow from the last period back. When they become too many, those
        that are cheapest from the stocks that the optimal policy meets are kept.
        """
        occupancy = self._occupancy(self._best_table)
        kept, actions = max(1, _SEARCH_WORK // self._work), self._up_to(self.levels)
        sequences, later = np.zeros((1, 0), int), np.zeros((1, len(self._stocks)))
        for weights in occupancy[::-1]:
            costs = self._costs(actions, later).reshape(-1, len(weights))
            best = np.argsort(costs @ weights, kind="stable")[:kept]
            rest, first = np.divmod(best, len(self.levels))
            sequences, later = np.column_stack([self.levels[first], sequences[rest]]), costs[best]
        return sequences[0], len(self.levels) ** (self.process.horizon - 1) <= kept

    def table_optimum(self) -> Solution:
        table = self._best_table
        return Solution(table.ravel(), self.table_value(table), "Exact, by backward induction.")

    def optimum(self) -> Solution:
        (levels, all_tried), best = self._best_levels(), self.table_value(self._best_table)
        own = self.value(levels)
        note = "Exact: the optimum over all policies, by backward induction."
        if own["total_cost"] <= best["total_cost"] * (1 + 1e-9):
            return Solution(levels, own, f"{note} These levels attain it.")
        note += (
            f" The levels shown do not attain it: they are the best order-up-to policy"
            f"{'' if all_tried else ' found'}, and cost {own['total_cost']:.7g}. The optimal "
            "order for each period and stock is optimal_orders in the JSON output."
        )
        orders = self.process.orders[self._best_table].tolist()
        details = {"optimal_orders": orders, "order_up_to_cost": float(own["total_cost"])}
        return Solution(levels, best, note, details)

    def tabulate(self, levels: NDArray[Any]) -> NDArray[Any]:
        return self._up_to(np.asarray(levels)).ravel()

    def nearest(self, table: NDArray[Any]) -> NDArray[Any]:
        """In each period, the level closest to the highest stock that the table orders up to."""
        orders = self.process.orders[self._allowed(table)]
        reached = np.where(orders > 0, self._stocks + orders, 0).max(1)
        return self.levels[np.abs(self.levels - reached[:, None]).argmin(1)]

    def solvers(self) -> tuple[Exact, Exact]:
        """For order-up-to levels, and for tables."""
        quick = self._work <= _SEARCH_WORK
        return (
            Exact(self.value, self.optimum, quick),
            Exact(self.table_value, self.table_optimum, quick),
        )
