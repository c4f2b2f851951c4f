"""Discounted values, and policy iteration on them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsim.models.tabular.exact import Matrices
from jaxsim.problem import Solution

VALUE = "value"
_RESOLUTION = 1e-13  # of the terms in an action's own sum


class Discounted(NamedTuple):
    """A reward counts at the start of its transition, and the discount is per unit time."""

    matrices: Matrices
    discount: float

    def _terms(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the expected rewards, and the probabilities times their discounts."""
        probabilities, rewards, times = self.matrices
        return (probabilities * rewards).sum(-1), probabilities * self.discount ** abs(times)

    def value(self, policy: NDArray[Any]) -> dict[str, Any]:
        rewards, weights = (x[policy, np.arange(len(policy))] for x in self._terms())
        values = np.linalg.solve(np.eye(len(policy)) - weights, rewards)
        return {VALUE: values[0], "state_values": values}

    def optimum(self) -> Solution:
        rewards, weights = self._terms()
        policy, states, seen = rewards.argmax(0), np.arange(rewards.shape[1]), set()
        while policy.tobytes() not in seen:
            seen.add(policy.tobytes())
            values = self.value(policy)["state_values"]
            worth, slack = rewards + weights @ values, abs(rewards) + weights @ abs(values)
            surely = worth - _RESOLUTION * slack
            improves = surely.max(0) > (worth + _RESOLUTION * slack)[policy, states]
            policy = np.where(improves, surely.argmax(0), policy)
        note = "The exact optimum over all policies and from every state, by policy iteration."
        return Solution(policy, self.value(policy), note)
