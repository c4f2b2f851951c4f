"""The lost-sales inventory of Chang, Fu, Hu and Marcus (IEEE TAC, 2007, section V)."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from jaxsim.core.spec import Count, NonNegative, Probability, Whole
from jaxsim.models.inventory.exact import Induction
from jaxsim.models.inventory.process import Ordering, order_up_to
from jaxsim.problem import Control, Horizon, Model, Objective, Problem, choices, controlled
from jaxsim.random.distributions import Constant, Empirical, Poisson, Random

MAX_UNITS = 100_000
Units = Annotated[Whole, Field(le=MAX_UNITS)]
UnitsList = Annotated[tuple[Units, ...], Field(min_length=1)]


class Inventory(Model):
    """The decision is the order-up-to level of each period; the objective is the total cost."""

    model: Literal["inventory"] = "inventory"
    horizon: Annotated[Count, Field(le=1000)]
    capacity: Annotated[Count, Field(le=MAX_UNITS)]
    initial_stock: Whole = 0
    holding_cost: NonNegative
    shortage_cost: NonNegative
    order_cost: NonNegative = 0
    discount: Annotated[Probability, Field(gt=0)] = 1
    orders: UnitsList | None = None
    levels: UnitsList | None = None
    demand: Random

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.initial_stock > self.capacity:
            raise ValueError(
                f"initial_stock: {self.initial_stock} is above the capacity of {self.capacity}: "
                "lower it, or raise capacity"
            )
        if self.orders is not None and 0 not in self.orders:
            raise ValueError("orders: add 0, the only order that a full shelf allows")
        if isinstance(self.demand, Poisson) and max(self._demands()) > MAX_UNITS:
            raise ValueError(
                f"demand: a Poisson count with mean {self.demand.mean:g} can pass the limit of "
                f"{MAX_UNITS:,}: count in a larger unit"
            )
        for value in self._demands():
            if value % 1 or value > MAX_UNITS:
                raise ValueError(
                    f"demand: {value:g} is not a whole number of at most {MAX_UNITS:,}: "
                    "count in a unit that makes it one"
                )
        return self

    def _demands(self) -> tuple[float, ...]:
        """The demands that can be drawn; of a Poisson count, only the least and the greatest."""
        if isinstance(self.demand, Poisson):
            return self.demand.extremes()
        if isinstance(self.demand, Empirical):
            return self.demand.values
        if isinstance(self.demand, Constant):
            return (self.demand.value,)
        raise ValueError(
            f"demand: {self.demand.to_dict()['dist']} is not discrete: "
            'use dist = "poisson", "empirical" with whole values and their weights, '
            "or one whole number"
        )

    def _dearest(self) -> float:
        """No replication costs more."""
        held = self.holding_cost * (self.capacity - min(self._demands()))
        period = self.order_cost + max(held, self.shortage_cost * max(self._demands()))
        return float(period * np.sum(self.discount ** np.arange(self.horizon)))

    def problem(self) -> Problem:
        stocks = np.arange(self.capacity + 1)
        orders = np.unique(self.orders or stocks).astype(np.int32)
        process = Ordering(
            orders=orders,
            largest_within=(np.searchsorted(orders, stocks, "right") - 1).astype(np.int32),
            demand=self.demand.sampler(),
            initial_stock=np.int32(self.initial_stock),
            holding_cost=float(self.holding_cost),
            shortage_cost=float(self.shortage_cost),
            order_cost=float(self.order_cost),
            horizon=self.horizon,
        )
        space = choices("order_up_to_levels", self.levels or orders.tolist(), self.horizon)
        levels = space.parts[0].values
        remedies = {"upper": "give higher levels"} if levels[-1] < self.capacity else {}
        space = space.with_remedies(**remedies)
        induction = Induction(process, self.demand, float(self.discount), levels)
        exact, exact_table = induction.solvers()
        control = Control(
            process,
            discount=float(self.discount),
            exact_table=exact_table,
            tabulate=induction.tabulate,
            nearest=induction.nearest,
            table_axes=("period", "stock"),
            action_names=tuple(f"order {order}" for order in orders),
        )
        return controlled(
            control,
            order_up_to,
            space,
            Objective("total_cost", "min", bounds=(0.0, self._dearest())),
            Horizon(self.horizon),
            replications=32_768,
            exact=exact,
        )
