"""The simulator of any line, by the exact recursion of each machine's departure times.

A machine is ready for a part once that has left the machine before it and its own last part has
gone. It has room once the machine after it has let go of the part that is *reach* places ahead:
the buffer's size before service, and one more after service. Then

    before service    departure = max(ready, room) + service
    after service     departure = max(ready + service, room)

This is the recursion of Buzacott and Shanthikumar, "Stochastic Models of Manufacturing Systems",
1993, chapter 5. The line starts empty.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsim.core.elementwise import larger
from jaxsim.core.pytree import static
from jaxsim.models.transfer_line.accounts import SPACE, Accounts, buffer_space
from jaxsim.models.transfer_line.times import LOT, MachineTimes, Wear
from jaxsim.problem import Metrics, Ratio, Simulator, Sums
from jaxsim.random.distributions import Distribution
from jaxsim.random.stream import Stream

_UNROLLED = 32  # machines, up to which a part passes through the line without a loop


class State(NamedTuple):
    wear: Wear
    history: Array  # [memory, machines] a ring of the departure times of the latest parts
    slot: Array  # of the last part


class PartsLine(Simulator):
    """A step is a lot of `LOT` parts."""

    block: ClassVar[int] = 1

    times: MachineTimes
    accounts: Accounts

    certain: ClassVar[tuple[str, ...]] = (SPACE,)
    machines: int = static()
    before_service: bool = static()
    memory: int = static()  # parts, no fewer than any reach

    def init(self, decision: Array, stream: Stream) -> State:
        history = jnp.zeros((self.memory, self.machines))
        return State(self.times.first_wear(stream), history, jnp.uint32(0))

    def noise(self, stream: Stream) -> Array:
        """Return a key, since the number of failures in a lot is not known beforehand."""
        return stream.key()

    def _through_machine(self, arrival: Array, machine: Any) -> tuple[Array, Any]:
        """Return a part's departure; and with it the machine's wait, and the part's charged time."""
        free, room, service = machine
        ready = larger(arrival, free)
        if self.before_service:
            departure = larger(ready, room) + service
            return departure, (departure, ready - free, departure - arrival)
        departure = larger(ready + service, room)
        return departure, (departure, ready - free, ready - arrival)

    def step(self, decision: Array, state: State, noise: Array) -> tuple[State, Sums]:
        wear, lot = self.times.next_lot(state.wear, noise)
        reach = (decision + int(not self.before_service)).astype(jnp.uint32)
        used = reach.max()  # a ring that is no longer than it need be stays in the cache
        following = jnp.arange(1, self.machines, dtype=jnp.uint32)

        def next_part(carry: Any, service: Array) -> tuple[Any, None]:
            history, slot, latest, starved, held = carry
            slot = jnp.where(slot + 1 < used, slot + 1, 0)
            ahead = jnp.where(slot < reach, slot + used, slot) - reach
            rooms = history.at[ahead, following].get(mode="promise_in_bounds")
            machines = latest, jnp.append(rooms, -jnp.inf), service
            unroll = self.machines <= _UNROLLED
            _, (latest, waits, stays) = lax.scan(self._through_machine, latest[0], machines, unroll=unroll)
            history = lax.dynamic_update_index_in_dim(history, latest, slot, 0)
            return (history, slot, latest, starved + waits, held + stays[1:].sum()), None

        first, nothing = state.history[state.slot], jnp.zeros(self.machines)
        carry = state.history, state.slot, first, nothing, jnp.zeros(())
        (history, slot, latest, starved, held), _ = lax.scan(next_part, carry, lot.service)
        sums = {"finished": jnp.full((), LOT, float), "time": latest - first}
        sums |= {"working": lot.working, "down": lot.down, "starved": starved, "held": held}

        def counted_afresh(slot: Array, history: Array) -> Array:
            """Count time from the last departure from the line, so that float32 resolves it."""
            return lax.dynamic_update_index_in_dim(history, history[slot] - latest[-1], slot, 0)

        return State(wear, lax.fori_loop(jnp.uint32(0), used, counted_afresh, history), slot), sums

    def time_in(self, denominator: float) -> float:
        return denominator

    def metrics(self, decision: Array, state: State, totals: Sums) -> Metrics:
        shares, time = {name: totals[name] for name in ("working", "down", "starved")}, totals["time"]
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
        times=MachineTimes.of(machines),
        accounts=accounts,
        machines=len(machines),
        before_service=before_service,
        memory=largest_buffer + 2,
    )
