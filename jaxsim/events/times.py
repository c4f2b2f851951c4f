"""The random times of all events, drawn one at a time for whichever event needs one."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsim.core.pytree import Pytree, static
from jaxsim.random.distributions import Distribution, Gamma


class Times(Pytree):
    """Events of one family share a sampler, whose parameters are looked up by the event."""

    samplers: tuple[Any, ...]  # where it is shared, each leaf has an entry for every event
    members: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def of(cls, times: Sequence[Distribution | None]) -> "Times":
        families: dict[Any, dict[int, Any]] = defaultdict(dict)
        for event, time in enumerate(times):
            if time is not None:
                sampler = _sampler(time)
                tabled = any(np.ndim(leaf) for leaf in jax.tree.leaves(sampler))
                families[event if tabled else jax.tree.structure(sampler)][event] = sampler

        def shared(own: dict[int, Any]) -> Any:
            first = next(iter(own.values()))
            padded = [own.get(event, first) for event in range(len(times))]
            return jax.tree.map(lambda *x: np.array(x, float), *padded) if len(own) > 1 else first

        groups = families.values()
        return cls(samplers=tuple(map(shared, groups)), members=tuple(map(tuple, groups)))

    def draw(self, event: Array, uniform: Array) -> Array:
        """Return a time of that event. That of an instant event means nothing."""
        events = 1 + max(map(max, self.members))
        families = np.zeros(events, np.int32)
        for number, members in enumerate(self.members):
            families[list(members)] = number
        family, time = looked_up(families, event), jnp.zeros_like(uniform)
        for number, (sampler, members) in enumerate(zip(self.samplers, self.members, strict=True)):
            if len(members) > 1:
                sampler = jax.tree.map(lambda table: looked_up(table, event), sampler)
            drawn = jnp.astype(sampler(uniform), float)
            time = jnp.where(family == number, drawn, time) if number else drawn
        return time


def looked_up(table: Any, index: Array) -> Array:
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)


def _sampler(time: Distribution) -> Any:
    """A gamma's series becomes separate numbers, since a look-up of a row does not vectorise."""
    sampler: Any = time.sampler()
    if isinstance(time, Gamma):
        mean, series = sampler.args
        return Partial(sampler.func, mean, tuple(series))
    return sampler
