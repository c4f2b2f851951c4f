"""How hard to run a problem, apart from what the problem is."""

from dataclasses import dataclass, fields, replace

from jaxsim.core.errors import InputError

_BUDGET_PER_REPLICATION = 500


@dataclass(frozen=True, kw_only=True)
class Effort:
    """Default numbers of replications, sized for a CPU. Each can be set without the others.

    Attributes:
        replications: behind a reported value.
        budget: what a search spends when it is given no budget.
        per_candidate: what a learner gives each candidate in one iteration.
        per_observation: averaged into one observation of ranking and selection, so that the
            observation is nearly normal.
    """

    replications: int = 128
    budget: int = _BUDGET_PER_REPLICATION * 128
    per_candidate: int = 4
    per_observation: int = 1

    def __post_init__(self) -> None:
        for field in fields(self):
            count = getattr(self, field.name)
            if isinstance(count, str) or not (count >= 1 and count % 1 == 0):
                raise InputError(f"{field.name}: give a whole number of 1 or more, not {count!r}")
            vars(self)[field.name] = int(count)

    def scaled_to(self, replications: int) -> "Effort":
        """Return the effort for a model so noisy that a report needs this many replications.

        A candidate gets a 32nd of them, and an observation up to a 512th. The budget is 500
        times as many, unless it was set to something else.
        """
        follows = self.budget == _BUDGET_PER_REPLICATION * self.replications
        count = replace(self, replications=replications).replications
        return Effort(
            replications=count,
            budget=_BUDGET_PER_REPLICATION * count if follows else self.budget,
            per_candidate=max(1, count // 32),
            per_observation=1 << max(1, count // 512).bit_length() - 1,
        )

    def widened(self, factor: int) -> "Effort":
        """Return the effort for hardware whose batches are `factor` times as wide."""
        if factor == 1:
            return self
        wider = self.scaled_to(factor * self.replications)
        return replace(
            wider,
            budget=factor * self.budget,
            per_candidate=factor * self.per_candidate,
            per_observation=max(wider.per_observation, self.per_observation),
        )
