"""Average-reward policy iteration, for chains with any number of recurrent classes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from jaxsim.problem import Solution


class Matrices(NamedTuple):
    probabilities: NDArray[np.float64]  # [actions, states, states], as are the others
    rewards: NDArray[np.float64]
    times: NDArray[np.float64]

    def _expected(self, amounts: NDArray[np.float64]) -> NDArray[np.float64]:
        return (self.probabilities * amounts).sum(-1)

    def _evaluate(self, policy: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each state's gain g and bias h: g = Pg, and h = r − gτ + Ph."""
        chosen = (policy, np.arange(len(policy)))
        chain = self.probabilities[chosen]
        reward, time = (self._expected(x)[chosen] for x in (self.rewards, self.times))
        leaving = np.eye(len(policy)) - chain
        gain, bias = np.zeros((2, len(policy)))
        _, labels = csgraph.connected_components(chain > 0, connection="strong")
        leaks = ((chain > 0) & (labels[:, None] != labels)).any(1)
        transient = np.isin(labels, labels[leaks])
        for label in np.unique(labels[~transient]):
            members = np.flatnonzero(labels == label)
            system = leaving[np.ix_(members, members)]
            system[:, 0] = time[members]  # the first member's bias is 0; its place holds the gain
            solution = np.linalg.solve(system, reward[members])
            gain[members], bias[members[1:]] = solution[0], solution[1:]
        among = leaving[np.ix_(transient, transient)]
        gain[transient] = np.linalg.solve(among, (chain @ gain)[transient])
        bias[transient] = np.linalg.solve(among, (reward - gain * time + chain @ bias)[transient])
        return gain, bias

    def value(self, policy: NDArray[Any]) -> dict[str, float]:
        return {"reward_rate": self._evaluate(policy)[0][0]}

    def optimum(self) -> Solution:
        reward, time = self._expected(self.rewards), self._expected(self.times)
        policy, states = (reward / time).argmax(0), np.arange(reward.shape[1])
        while True:
            gain, bias = self._evaluate(policy)
            slack = 1e-10 * (abs(reward).max() + abs(bias).max())
            reach = self.probabilities @ gain
            best_reach = reach >= reach.max(0) - 1e-10 * abs(gain).max()
            worth = np.where(best_reach, reward - gain * time + self.probabilities @ bias, -np.inf)
            improves = ~best_reach[policy, states]
            if not improves.any():
                improves = worth.max(0) > worth[policy, states] + slack
            if not improves.any():
                note = "The exact optimum over all policies, by policy iteration."
                return Solution(policy, self.value(policy), note)
            policy = np.where(improves, worth.argmax(0), policy)
