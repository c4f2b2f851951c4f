"""Average-reward policy iteration, for chains with any number of recurrent classes."""

from graphlib import TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from jaxsim.problem import Solution

# Two actions differ if they do so by this share of the terms in their own two sums. No other
# action or state has a say, so one that a huge penalty forbids cannot blur the comparison.
_GAIN_RESOLUTION, _BIAS_RESOLUTION = 1e-10, 1e-13


def _classes(chain: NDArray[np.float64]) -> list[tuple[NDArray[np.intp], bool]]:
    """Return each communicating class, after all that it leads to, and whether it is closed."""
    count, labels = csgraph.connected_components(chain > 0, connection="strong")
    members = [np.flatnonzero(labels == label) for label in range(count)]
    exits = {c: set(labels[chain[members[c]].any(0)].tolist()) - {c} for c in range(count)}
    return [(members[c], not exits[c]) for c in TopologicalSorter(exits).static_order()]


class Matrices(NamedTuple):
    probabilities: NDArray[np.float64]  # [actions, states, states], as are the others
    rewards: NDArray[np.float64]
    times: NDArray[np.float64]

    def _expected(self, amounts: NDArray[np.float64]) -> NDArray[np.float64]:
        return (self.probabilities * amounts).sum(-1)

    def gain_and_bias(self, policy: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return each state's gain g and bias h: g = Pg, and h = r − gτ + Ph.

        One class is solved at a time, so a state takes no rounding error from one it cannot reach.
        """
        chosen = (policy, np.arange(len(policy)))
        chain = self.probabilities[chosen]
        reward, time = (self._expected(x)[chosen] for x in (self.rewards, self.times))
        leaving = np.eye(len(policy)) - chain
        gain, bias = np.zeros((2, len(policy)))
        for members, closed in _classes(chain):
            system = leaving[np.ix_(members, members)]
            if closed:
                system[:, 0] = time[members]  # the first bias is 0; its place holds the gain
                solution = np.linalg.solve(system, reward[members])
                gain[members], bias[members[1:]] = solution[0], solution[1:]
            else:
                gain[members] = np.linalg.solve(system, chain[members] @ gain)
                own = (reward - gain * time)[members]
                bias[members] = np.linalg.solve(system, own + chain[members] @ bias)
        return gain, bias

    def value(self, policy: NDArray[Any]) -> dict[str, float]:
        return {"reward_rate": self.gain_and_bias(policy)[0][0]}

    def _improved(self, policy: NDArray[Any]) -> NDArray[Any]:
        """Return the policy after one step of improvement: in gain if possible, else in bias."""
        reward, time = self._expected(self.rewards), self._expected(self.times)
        (gain, bias), states = self.gain_and_bias(policy), np.arange(len(policy))
        reach = self.probabilities @ gain
        doubt = _GAIN_RESOLUTION * (self.probabilities @ abs(gain))
        best_reach = reach + doubt >= (reach - doubt).max(0)
        worth = np.where(best_reach, reward - gain * time + self.probabilities @ bias, -np.inf)
        slack = _BIAS_RESOLUTION * (abs(reward) + abs(gain) * time + self.probabilities @ abs(bias))
        improves = ~best_reach[policy, states]
        if not improves.any():
            improves = (worth - slack).max(0) > (worth + slack)[policy, states]
        return np.where(improves, (worth - slack).argmax(0), policy)

    def optimum(self) -> Solution:
        policy = (self._expected(self.rewards) / self._expected(self.times)).argmax(0)
        seen = set()
        while policy.tobytes() not in seen:  # only rounding can lead back to an earlier policy
            seen.add(policy.tobytes())
            policy = self._improved(policy)
        note = "The exact optimum over all policies, by policy iteration."
        return Solution(policy, self.value(policy), note)
