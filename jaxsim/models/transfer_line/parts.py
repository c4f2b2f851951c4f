"""The simulator of any line, by the exact recursion of each machine's departure times.

A machine is ready for a part once that has left the machine before it and its own last part has
gone. It has room once the machine after it has let go of a part that is *reach* places ahead:
the buffer's size before service, and one more after service. Then

    before service    departure = max(ready, room) + service
    after service     departure = max(ready + service, room)

Counted from 0, machines 2, 4, 6, … start with a part. In each *round* the even machines can then
all make a part at once, and after them the odd ones, so no loop runs over the machines. A line of
odd length gets one more machine, which takes no time.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.elementwise import larger
from jaxsim.core.pytree import static
from jaxsim.models.transfer_line.accounts import SPACE, Accounts, buffer_space
from jaxsim.models.transfer_line.times import LOT, MachineTimes, Wear
from jaxsim.problem import Metrics, Ratio, Simulator, Sums
from jaxsim.random.distributions import Distribution
from jaxsim.random.stream import Stream


class State(NamedTuple):
    wear: Wear
    history: Any  # a ring of the departure times of the latest rounds
    slot: Array  # of the last round


class PartsLine(Simulator):
    """The plain layout. A step is a lot of `LOT` rounds."""

    block: ClassVar[int] = 1

    times: MachineTimes
    accounts: Accounts

    certain: ClassVar[tuple[str, ...]] = (SPACE,)
    machines: int = static()  # without the one that makes their number even
    before_service: bool = static()
    memory: int = static()  # rounds, more than any reach

    def _reach(self, buffer_sizes: Array) -> Array:
        """How many rounds back each machine looks for room, [machines, …].

        An odd machine looks one round less far, as the machine after it is a part ahead.
        """
        spare = [(0, self.times.machines - len(buffer_sizes))] + [(0, 0)] * (buffer_sizes.ndim - 1)
        reach = jnp.pad(buffer_sizes + int(not self.before_service), spare, constant_values=1)
        return (reach - lax.broadcasted_iota(reach.dtype, reach.shape, 0) % 2).astype(jnp.uint32)

    def _departure(self, arrival: Array, free: Array, room: Array, service: Array) -> Array:
        """With a sum as the last operation, XLA would compute this twice and copy the history."""
        ready = larger(arrival, free)
        return larger(ready + service, room + service if self.before_service else room)

    def _held(self, arrival: Array, free: Array, departure: Array) -> Array:
        """The time for which a part is charged, in the buffer before a machine."""
        return larger((departure if self.before_service else free) - arrival, 0)

    def init(self, decision: Array, stream: Stream) -> State:
        history = jnp.zeros((self.memory, self.times.machines))
        return State(self.times.first_wear(stream), history, jnp.uint32(0))

    def noise(self, stream: Stream) -> Array:
        """Return a key, since the number of failures in a lot is not known beforehand."""
        return stream.key()

    def step(self, decision: Array, state: State, noise: Array) -> tuple[State, Sums]:
        wear, lot = self.times.next_lot(state.wear, noise)
        reach, machine = self._reach(decision), np.arange(self.times.machines, dtype=np.uint32)

        def next_round(carry: tuple[Array, Array], service: Array) -> Any:
            history, slot = carry
            latest, slot = history[slot], (slot + 1) % self.memory
            starved = held = jnp.zeros_like(latest)
            for turn in (machine % 2 == 0, machine % 2 == 1):
                arrival = jnp.where(machine > 0, jnp.roll(latest, 1), latest)
                ahead = history[(slot + self.memory - reach) % self.memory, np.roll(machine, -1)]
                room = jnp.where(machine < machine[-1], ahead, latest)
                departure = self._departure(arrival, latest, room, service)
                starved += jnp.where(turn, larger(arrival - latest, 0), 0)
                held += jnp.where(turn & (machine > 0), self._held(arrival, latest, departure), 0)
                latest = jnp.where(turn, departure, latest)
                history = history.at[slot].set(latest)
            return (history, slot), (starved, held.sum())

        (history, slot), (starved, held) = lax.scan(next_round, state[1:], lot.service)
        sums = {
            "finished": jnp.full((), LOT, float),
            "time": history[slot] - state.history[state.slot],
            "working": lot.working,
            "down": lot.down,
            "starved": starved.sum(0),
            "held": held.sum(),
        }
        # Time counts from the last machine's latest departure, so that float32 resolves it.
        return State(wear, history - history[slot, -1], slot), sums

    def time_in(self, denominator: float) -> float:
        return denominator

    def metrics(self, decision: Array, state: State, totals: Sums) -> Metrics:
        shares = {name: totals[name][: self.machines] for name in ("working", "down", "starved")}
        time = totals["time"][: self.machines]
        shares["blocked"] = larger(time - sum(shares.values()), 0).at[-1].set(0)
        held = totals["held"]
        if self.accounts.adds_parts_in_work:  # a part is in work while its machine works or is down
            held += (shares["working"] + shares["down"])[1:].sum(0)
        amounts = self.accounts.amounts(totals["finished"], held)
        rates: Metrics = {name: Ratio(amount, time[-1]) for name, amount in amounts.items()}
        rates |= {name: Ratio(share, time) for name, share in shares.items()}
        return rates | {SPACE: buffer_space(decision, held)}


def simulator(
    machines: Sequence[Sequence[Distribution | None]],
    accounts: Accounts,
    before_service: bool,
    largest_buffer: int,
) -> PartsLine:
    """Build the simulator from each machine's processing time, time to failure and repair time."""
    return PartsLine(
        times=MachineTimes.of([*machines, *[(None, None, None)] * (len(machines) % 2)]),
        accounts=accounts,
        machines=len(machines),
        before_service=before_service,
        memory=largest_buffer + 2,
    )
