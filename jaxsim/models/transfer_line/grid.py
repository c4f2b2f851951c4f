"""The recursion of `PartsLine` for many candidates and replications on the same times.

The innermost axis is the replications, so a candidate looks back by fetching whole rows. The
candidates take a lot in turn, in *groups* that are just wide enough to fill the vectors, so the
times are drawn once for all and one group's history stays in the cache.

The even and the odd machines each have a flat ring, since XLA vectorises a write only along one
long axis. A slot of it is [pairs + 1, group, replications]: the machines of one parity, and a
stand-in for the machine beyond the end of the line, whose departures are at −∞.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.elementwise import larger
from jaxsim.models.transfer_line.parts import PartsLine, State
from jaxsim.models.transfer_line.times import LOT, Wear
from jaxsim.problem import GridSimulator, Metrics, Sums
from jaxsim.random.stream import Stream

Parities = tuple[Array, Array]
"""One array for the even machines, and one for the odd."""

_VECTOR = 32  # LLVM unrolls a shorter loop before it has vectorised it
_KERNEL = 192  # departures at once, which pay for a kernel's scalar work


class _Shape(NamedTuple):
    groups: int
    pairs: int  # of an even and an odd machine
    group: int  # candidates
    replications: int


class _Ring(NamedTuple):
    """Where one group's slots lie in a flat array."""

    shape: _Shape
    first: Array  # slot
    used: Array  # slots

    @property
    def _machine(self) -> int:
        """The entries of one machine in a slot."""
        return self.shape.group * self.shape.replications

    def _start(self, slot: Array, skip: int = 0) -> Array:
        return ((self.first + slot) * (self.shape.pairs + 1) + skip) * self._machine

    def read(self, flat: Array, slot: Array, skip: int = 0) -> Array:
        """A slot without its last machine, or with `skip` = 1 without its first."""
        size = self.shape.pairs * self._machine
        return lax.dynamic_slice_in_dim(flat, self._start(slot, skip), size)

    def write(self, flat: Array, slot: Array, departures: Array, skip: int = 0) -> Array:
        return lax.dynamic_update_slice_in_dim(flat, departures.ravel(), self._start(slot, skip), 0)

    def ahead(self, flat: Array, now: Array, reach: Array) -> Array:
        """The departures from each next machine, `reach` ([pairs, group]) rounds before `now`."""
        _, pairs, group, replications = self.shape
        slots = self.first + jnp.where(now < reach, now + self.used, now) - reach
        places = np.arange(group, (pairs + 1) * group, dtype=np.uint32).reshape(pairs, group)
        rows = slots * ((pairs + 1) * group) + places
        return flat.reshape(-1, replications).at[rows].get(mode="promise_in_bounds")

    def counted_from(self, origin: Array, flat: Array) -> Array:
        """The same departures, less `origin`, [group, replications]."""
        origins = jnp.tile(origin.ravel(), self.shape.pairs + 1)

        def shift(slot: Array, flat: Array) -> Array:
            times = lax.dynamic_slice_in_dim(flat, self._start(slot), len(origins))
            return self.write(flat, slot, times - origins)

        return lax.fori_loop(jnp.uint32(0), self.used, shift, flat)


class GridLine(PartsLine, GridSimulator):
    """Its `history` is the two rings, and each parity's latest departures by group.

    Those are in the rings too, but reading them there before a lot would make XLA copy the rings.
    """

    def replications_per_tile(self, replications: int) -> int:
        """A few replications run one by one, with the candidates side by side."""
        if replications <= _VECTOR // 4:
            return 1
        vectors = min(_KERNEL // (_VECTOR * self.times.machines // 2), replications // _VECTOR)
        return _VECTOR << (max(1, vectors).bit_length() - 1)

    def _shape(self, decision: Array, wear: Wear) -> _Shape:
        candidates, (machines, replications) = decision.shape[1], wear.repair.shape
        most = math.ceil(2 * _KERNEL / (machines * replications)) if self.cached else candidates
        group = max(size for size in range(1, most + 1) if candidates % size == 0)
        return _Shape(candidates // group, machines // 2, group, replications)

    def init(self, decision: Array, stream: Stream) -> State:
        wear = self.times.first_wear(stream)
        shape = self._shape(decision, wear)

        def ring(stand_in: int) -> Array:
            slot = jnp.zeros(shape.pairs + 1).at[stand_in].set(-jnp.inf)
            lanes = shape.group * shape.replications
            return jnp.tile(slot.repeat(lanes), shape.groups * self.memory)

        history = (ring(-1), ring(0)), (jnp.zeros(shape), jnp.zeros(shape))
        return State(wear, history, jnp.zeros(shape.groups, jnp.uint32))

    def step(self, decision: Array, state: State, noise: Array) -> tuple[State, Sums]:
        wear, lot = self.times.next_lot(state.wear, noise)
        shape, reach = self._shape(decision, wear), self._reach(decision)
        reach = reach.reshape(shape.pairs, 2, shape.groups, shape.group).transpose(2, 1, 0, 3)
        used = reach.max((1, 2, 3)) + 1  # a ring that is no longer than needed stays in the cache

        def run_group(rings: Parities, group: Any) -> tuple[Parities, Any]:
            index, used, slot, reach, (even, odd) = group
            ring, origin = _Ring(shape, index * self.memory, used), odd[-1:]
            # Moving the origin first also fetches the rings into the cache, and in order.
            rings = (ring.counted_from(origin, rings[0]), ring.counted_from(origin, rings[1]))
            first = (even - origin, odd - origin)
            rings, last, sums = self._run_lot(ring, rings, first, slot, reach, lot.service)
            return rings, (last, sums | {"time": (last[0] - first[0], last[1] - first[1])})

        (rings, latest), groups = state.history, jnp.arange(shape.groups, dtype=jnp.uint32)
        rings, (latest, sums) = lax.scan(
            run_group, rings, (groups, used, state.slot, reach, latest)
        )
        sums |= {"finished": jnp.full((), LOT, float), "working": lot.working, "down": lot.down}
        return State(wear, (rings, latest), (state.slot + LOT) % used), sums

    def _run_lot(
        self,
        ring: _Ring,
        rings: Parities,
        latest: Parities,
        slot: Array,
        reach: Array,  # [2, pairs, group]
        service: Array,  # [LOT, machines, replications]
    ) -> tuple[Parities, Parities, Sums]:
        """One group's rounds. The odd ring's stand-in comes first, and the even ring's last."""

        def next_round(carry: Any, service: Array) -> tuple[Any, None]:
            (evens, odds), (even, odd), before, (starved, held) = carry
            now = jnp.where(before + 1 < ring.used, before + 1, 0)
            arrival = ring.read(odds, before).reshape(even.shape)
            room = ring.ahead(odds, now, reach[0])
            even = self._departure(arrival, even, room, service[:, 0, None])
            evens = ring.write(evens, now, even)
            arrival = ring.read(evens, now).reshape(odd.shape)
            room = ring.ahead(evens, now, reach[1])
            odd = self._departure(arrival, odd, room, service[:, 1, None])
            odds = ring.write(odds, now, odd, 1)

            # The sums read the rings: given `even` and `odd`, XLA would compute those again.
            even_now, odd_before = ring.read(evens, now), ring.read(odds, before, 1)
            starved = (
                starved[0] + larger(ring.read(odds, before) - ring.read(evens, before), 0),
                starved[1] + larger(even_now - odd_before, 0),
            )
            held += self._held(even_now, odd_before, ring.read(odds, now, 1))
            held += self._held(odd_before, ring.read(evens, before, 1), ring.read(evens, now, 1))
            return ((evens, odds), (even, odd), now, (starved, held)), None

        zeros = jnp.zeros(latest[0].size)
        carry = (rings, latest, slot, ((zeros, zeros), zeros))
        by_pair = service.reshape(LOT, ring.shape.pairs, 2, -1)
        (rings, latest, _, (starved, held)), _ = lax.scan(next_round, carry, by_pair)
        return rings, latest, {"starved": starved, "held": held}

    def metrics(self, decision: Array, state: State, totals: Sums) -> Metrics:
        shape = self._shape(decision, state.wear)
        lanes = (decision.shape[1], shape.replications)

        def by_pair(total: Array) -> Array:
            return total.reshape(shape).swapaxes(0, 1).reshape(shape.pairs, *lanes)

        def by_machine(totals: Parities) -> Array:
            return jnp.stack([by_pair(total) for total in totals], 1).reshape(-1, *lanes)

        time = by_machine(totals["time"])
        plain = {
            "finished": jnp.broadcast_to(totals["finished"], lanes),
            "time": time,
            "working": jnp.broadcast_to(totals["working"][:, None], time.shape),
            "down": jnp.broadcast_to(totals["down"][:, None], time.shape),
            "starved": by_machine(totals["starved"]),
            "held": by_pair(totals["held"]).sum(0),
        }
        return super().metrics(decision, state, plain)
