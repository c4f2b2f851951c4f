"""Any line, exactly, one part a step: the recursion of each machine's departure times.

Machines age only while they work, so the time that each spends on a part, repairs included,
does not depend on the buffers. Candidates share it. The code takes the candidates as an
optional last axis, and so serves as its own wide layout.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.distributions import Sampler
from jaxsim.models.transfer_line.accounts import Accounts
from jaxsim.problem import Metrics, Ratio, Simulator, Sums
from jaxsim.pytree import static
from jaxsim.stream import Stream, uniforms

if TYPE_CHECKING:
    from jaxsim.models.transfer_line.model import Machine

_STATES = ("working", "down", "starved", "blocked")


class _State(NamedTuple):
    departures: Array  # [machines, …] of the latest part
    history: Array  # [memory, machines, …] a ring of the departures before it
    slot: Array  # where in the ring the latest part goes
    life: Array  # [machines] working time to the next failure


class _Family(NamedTuple):
    """The machines whose distribution has one form, with their parameters stacked."""

    machines: Any
    sampler: Sampler


def _families(samplers: Sequence[Sampler | None]) -> tuple[_Family, ...]:
    """Group samplers by form, so that the compiled code does not grow with the line."""
    groups: dict[Any, list[int]] = {}
    for machine, sampler in enumerate(samplers):
        if sampler is not None:
            leaves, form = jax.tree.flatten(sampler)
            groups.setdefault((form, tuple(map(np.shape, leaves))), []).append(machine)
    return tuple(
        _Family(
            np.array(group), jax.tree.map(lambda *x: np.array(x), *(samplers[m] for m in group))
        )
        for group in groups.values()
    )


class PartsLine(Simulator):
    processing: tuple[_Family, ...]
    time_to_failure: tuple[_Family, ...]
    repair: tuple[_Family, ...]
    accounts: Accounts
    machines: int = static()
    before_service: bool = static()
    memory: int = static()  # parts, at least the furthest that blocking looks back

    def _draw(self, families: tuple[_Family, ...], stream: Stream) -> Array:
        """One time for each machine; infinite for a machine that has none."""
        key, times = stream.key(), jnp.full(self.machines, jnp.inf)
        for machines, sampler in families:
            drawn = jax.vmap(lambda m, sample: sample(Stream(key, m).uniform()))(machines, sampler)
            if len(machines) == self.machines:
                return drawn
            times = times.at[machines].set(drawn)
        return times

    def init(self, decision: Array, stream: Stream) -> _State:
        departures = jnp.zeros((self.machines, *decision.shape[1:]))
        # Machines start at scattered ages, or equal lives would keep them in phase.
        life = self._draw(self.time_to_failure, stream)
        life *= uniforms(stream.key(), self.machines)
        return _State(departures, jnp.zeros((self.memory, *departures.shape)), jnp.uint32(0), life)

    def noise(self, stream: Stream) -> tuple[Array, Array]:
        return self._draw(self.processing, stream), stream.key()

    def _wear(self, life: Array, work: Array, key: Array) -> tuple[Array, Array]:
        """The life left after `work`, and the time spent in repairs on the way."""

        def fail(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            life, down, count = carry
            stream = Stream(key, count)
            down += jnp.where(life < 0, self._draw(self.repair, stream), 0)
            life += jnp.where(life < 0, self._draw(self.time_to_failure, stream), 0)
            return life, down, count + 1

        carry = (life - work, jnp.zeros_like(work), jnp.uint32(0))
        if self.repair:
            carry = lax.while_loop(lambda carry: (carry[0] < 0).any(), fail, carry)
        return carry[:2]

    def step(self, decision: Array, state: _State, noise: Any) -> tuple[_State, Sums]:
        work, key = noise
        life, down = self._wear(state.life, work, key)
        history = lax.dynamic_update_index_in_dim(state.history, state.departures, state.slot, 0)

        # Machine m has room for this part once machine m + 1 has let go of an earlier one.
        back = state.slot.astype(jnp.int32) - decision + int(self.before_service)
        back = jnp.where(back < 0, back + self.memory, back)
        room = jnp.take_along_axis(history[:, 1:], back[None], 0, mode="promise_in_bounds")[0]
        room = jnp.concatenate([room, state.departures[-1:]])

        def visit(arrival: Array, machine: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            free, room, service = machine
            ready = jnp.maximum(arrival, free)
            if self.before_service:
                departure = jnp.maximum(ready, room) + service
            else:
                departure = jnp.maximum(ready + service, room)
            return departure, departure

        free, service = state.departures, work + down
        _, departures = lax.scan(visit, free[0], (free, room, service))
        ready = jnp.maximum(jnp.concatenate([free[:1], departures[:-1]]), free)
        leaves_buffer = departures if self.before_service else ready
        sums = {
            "finished": jnp.ones(()),
            "working": work,
            "down": down,
            "starved": ready - free,
            "time": departures - free,
            "held": leaves_buffer[1:] - departures[:-1],
        }
        return _State(departures, history, (state.slot + 1) % self.memory, life), sums

    def end_block(self, decision: Array, state: _State) -> tuple[_State, Sums]:
        """Count time from the latest departure, so that float32 keeps its resolution."""
        now = state.departures[-1:]
        return state._replace(
            departures=state.departures - now, history=state.history - now[None]
        ), {}

    def metrics(self, decision: Array, state: _State, totals: Sums) -> Metrics:
        time = totals["time"]
        amounts = self.accounts.amounts(
            jnp.broadcast_to(totals["finished"], time.shape[1:]), totals["held"].sum(0)
        )
        shares = {"starved": totals["starved"]}
        for name in ("working", "down"):
            shares[name] = lax.broadcast_in_dim(totals[name], time.shape, (0,))
        shares["blocked"] = jnp.maximum(time - sum(shares.values()), 0).at[-1].set(0)
        rates: Metrics = {name: Ratio(amount, time[-1]) for name, amount in amounts.items()}
        return rates | {name: Ratio(shares[name], time) for name in _STATES}


def simulator(
    machines: Sequence["Machine"], accounts: Accounts, before_service: bool, max_buffer: int
) -> PartsLine:
    def families(key: str) -> tuple[_Family, ...]:
        times = [getattr(machine, key) for machine in machines]
        return _families([time.sampler() if time else None for time in times])

    return PartsLine(
        processing=families("processing"),
        time_to_failure=families("time_to_failure"),
        repair=families("repair"),
        accounts=accounts,
        machines=len(machines),
        before_service=before_service,
        memory=max_buffer + 1,
    )
