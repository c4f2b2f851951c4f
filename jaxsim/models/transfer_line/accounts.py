"""The line's profit, the same for both simulators and the exact solver."""

from typing import Any

from jaxsim.core.pytree import Pytree, static


class Accounts(Pytree):
    profit_per_part: Any  # π
    holding_cost: Any  # h
    adds_parts_in_work: bool = static(default=False)
    """Whether the unfinished part on each machine but the first is held, beside those waiting."""

    def amounts(self, finished: Any, held: Any) -> dict[str, Any]:
        """From parts finished and part-time held, over any period or per unit time."""
        profit = self.profit_per_part * finished - self.holding_cost * held
        return {"profit_rate": profit, "throughput": finished, "work_in_progress": held}
