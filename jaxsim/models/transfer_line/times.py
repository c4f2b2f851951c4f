"""The time that each machine spends on each part of a lot, repairs included.

Machines age only while they work, so these times do not depend on the buffers, and candidates
share them. Every function here takes one key or an array of them, whose axes come last in what it
returns.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim.distributions import Constant, Distribution, Sampler
from jaxsim.pytree import Pytree
from jaxsim.stream import Stream
from jaxsim.summation import Total

LOT = 128
"""The parts that each machine makes in one step of the simulator."""

_SPAN = 32  # parts that age together: each failure among them costs one pass over all
_NEVER = 1e30  # the life of a reliable machine; infinity would make NaN of its rounding error


class _Family(NamedTuple):
    """The machines whose distribution has one form, with their parameters stacked."""

    machines: Any
    sampler: Sampler


class ByMachine(Pytree):
    """A distribution for each machine, grouped by form so that the code does not grow with them."""

    families: tuple[_Family, ...]
    places: Any  # [machines] of each machine among those of all the families

    @classmethod
    def of(cls, samplers: Sequence[Sampler]) -> "ByMachine":
        groups: dict[Any, list[int]] = {}
        for machine, sampler in enumerate(samplers):
            leaves, form = jax.tree.flatten(sampler)
            groups.setdefault((form, tuple(map(np.shape, leaves))), []).append(machine)
        families = tuple(
            _Family(
                np.array(group, np.uint32),
                jax.tree.map(lambda *x: np.array(x), *(samplers[m] for m in group)),
            )
            for group in groups.values()
        )
        places = np.concatenate([family.machines for family in families]).argsort()
        return cls(families=families, places=places.astype(np.uint32))

    def draw(self, key: Array, index: ArrayLike = 0) -> Array:
        """Each machine's time number `index`, [machines, …], from a key that serves nothing else."""

        def one(machine: Array, sampler: Sampler) -> Array:
            return sampler(Stream(key, index * len(self.places) + machine).uniform())

        drawn = [jax.vmap(one)(*family) for family in self.families]
        if len(drawn) == 1:
            return drawn[0]
        return jnp.concatenate(drawn).at[self.places].get(mode="promise_in_bounds")


class Lot(NamedTuple):
    service: Array  # [LOT, machines, …] the work on each part, with the repairs during it
    working: Array  # [machines, …] the sum of that work
    down: Array  # [machines, …] the sum of those repairs


class MachineTimes(Pytree):
    """The state is `life`, the working time to each machine's next failure.

    It is a compensated sum: in float32, a life of millions of parts would not notice one more.
    """

    processing: ByMachine
    time_to_failure: ByMachine
    repair: ByMachine

    @classmethod
    def of(cls, machines: Sequence[Sequence[Distribution | None]]) -> "MachineTimes":
        """From each machine's processing time, time to failure and repair time."""
        constant = Constant(value=0).sampler()
        absent = (constant, jax.tree.map(lambda _: _NEVER, constant), constant)
        processing, time_to_failure, repair = (
            ByMachine.of([time.sampler() if time else default for time in times])
            for times, default in zip(zip(*machines, strict=True), absent, strict=True)
        )
        return cls(processing=processing, time_to_failure=time_to_failure, repair=repair)

    @property
    def machines(self) -> int:
        return len(self.processing.places)

    def first_life(self, stream: Stream) -> Total:
        """Machines start at scattered ages, or equal lives would keep them in phase."""
        life, key = self.time_to_failure.draw(stream.key()), stream.key()
        numbers = jnp.arange(self.machines, dtype=jnp.uint32)
        life *= jax.vmap(lambda machine: Stream(key, machine).uniform())(numbers)
        return Total(life, jnp.zeros_like(life))

    def next_lot(self, life: Total, key: Array) -> tuple[Total, Lot]:
        def span(life: Total, index: Array) -> tuple[Total, Lot]:
            return self._next_span(life, Stream(key, index))

        life, spans = lax.scan(span, life, jnp.arange(LOT // _SPAN, dtype=jnp.uint32))
        service = spans.service.reshape(LOT, *life.value.shape)
        return life, Lot(service, sum(spans.working), sum(spans.down))

    def _next_span(self, life: Total, stream: Stream) -> tuple[Total, Lot]:
        """Age by all the work of a few parts at once, then charge each repair to its own part.

        A life that has fallen x below 0 ended x before the end of the work. Lives and repairs are
        so drawn once for each failure, and not for each part.
        """
        work_key, life_key, repair_key = stream.key(), stream.key(), stream.key()
        parts = jnp.arange(_SPAN, dtype=jnp.uint32)
        work = jax.vmap(self.processing.draw, (None, 0))(work_key, parts)

        def add_earlier(later: Array, part: Array) -> tuple[Array, Array]:
            return later + part, later

        working, work_after = lax.scan(add_earlier, jnp.zeros_like(work[0]), work, reverse=True)

        def fail(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            left, repair, down_so_far, count = carry
            down_so_far += jnp.where(-left[None] > work_after, repair[None], 0)
            left += jnp.where(left < 0, self.time_to_failure.draw(life_key, count), 0)
            # The next repair is drawn a turn early, or XLA would draw it again for every part.
            return left, self.repair.draw(repair_key, count + 1), down_so_far, count + 1

        life, first = life.plus(-working), jnp.uint32(0)
        carry = (life.value, self.repair.draw(repair_key, first), jnp.zeros_like(work), first)
        left, _, down_so_far, _ = lax.while_loop(lambda carry: (carry[0] < 0).any(), fail, carry)
        service = work + jnp.diff(down_so_far, axis=0, prepend=0)
        return life._replace(value=left), Lot(service, working, down_so_far[-1])
