"""Many count thresholds on common random numbers, with `ByPart`'s steps and a packed state.

XLA gives each array of a state or a sum its own kernel, which recomputes all that it needs. Here
every whole number is a bit field of one word, and the next action is chosen in the kernel of that
word, which leaves little for those of the life and the time. The state has no place for an
interrupted part, so this layout is only for systems that lose it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsim.core.summation import Total
from jaxsim.models.maintenance.by_part import ByPart, Noise, State
from jaxsim.problem import Controlled, Sums
from jaxsim.random.stream import Stream

# The lowest bit of each field. The stock is below them all, and the two counts are of one block.
_ACTION, _REPAIRS, _MAINTENANCES, _PARTS = 4, 5, 12, 19
MAX_THRESHOLD = 2 ** (31 - _PARTS) - 1  # no count of parts passes its threshold


def _field(word: Array, low: int, high: int) -> Array:
    return (word >> low) & ((1 << high - low) - 1)


class _Packed(NamedTuple):
    word: Array  # [candidates]
    life: Total  # [candidates]
    first_word: Array  # [candidates] of this block
    thresholds: tuple[Array, ...]


class PackedThresholds(Controlled):
    process: ByPart

    def _pack(self, thresholds: tuple[Array, ...], state: State) -> Array:
        action = self.policy(self.process, thresholds, state)
        return state.levels[0] + (action << _ACTION) + (state.parts << _PARTS)

    def init(self, decision: Array, stream: Stream) -> _Packed:
        most = min(_MAINTENANCES - _REPAIRS, _PARTS - _MAINTENANCES)
        assert self.block < 1 << most, "the counts of a block must fit their bit fields"
        state, thresholds = self.process.init(stream), tuple(decision)
        word = self._pack(thresholds, state)
        life = Total.of(jnp.broadcast_to(state.life.value, word.shape), self.process.long_lived)
        return _Packed(word, life, word, thresholds)

    def step(self, decision: Array, state: _Packed, noise: Noise) -> tuple[_Packed, Sums]:
        word, unread_age = state.word, Total.of(jnp.zeros(()), compensated=False)
        before = State((_field(word, 0, _ACTION),), word >> _PARTS, unread_age, state.life)
        after, (_, time, sums) = self.process.step(before, _field(word, _ACTION, _REPAIRS), noise)
        counts = word & ((1 << _PARTS) - (1 << _REPAIRS))
        counts += jnp.where(sums["failures"], 1 << _REPAIRS, 0)
        counts += jnp.where(sums["maintenances"], 1 << _MAINTENANCES, 0)
        state = state._replace(word=counts + self._pack(state.thresholds, after), life=after.life)
        return state, {"time": time, "idle": sums["idle"]}

    def end_block(self, decision: Array, state: _Packed) -> tuple[_Packed, Sums]:
        """Each step made a part unless it broke the machine, and what left the stock was sold."""

        def stock_or_loss(word: Array) -> Array:
            return _field(word, 0, _ACTION) + (word >> _PARTS == 0).astype(jnp.int32)

        repairs = _field(state.word, _REPAIRS, _MAINTENANCES)
        maintenances = _field(state.word, _MAINTENANCES, _PARTS)
        served = self.block - repairs - stock_or_loss(state.word) + stock_or_loss(state.first_word)
        word = state.word - (repairs << _REPAIRS) - (maintenances << _MAINTENANCES)
        return state._replace(word=word, first_word=word), {
            "reward": self.process.reward([served], repairs, maintenances),
            "served": served,
            "failures": repairs,
            "maintenances": maintenances,
        }
