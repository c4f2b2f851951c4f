"""The layout for any times: a clock for each copy of each event, and a step for each event.

A step applies the event that the step before chose, and then chooses the next. The choice is
carried, so no kernel works it out twice. The n-th time of an event depends only on the replication,
the event and n, so candidates have common random numbers however their paths differ.
"""

import itertools
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.elementwise import larger
from jaxsim.core.generator import as_uniform, key_words, threefry_words
from jaxsim.core.pytree import static
from jaxsim.core.summation import Total
from jaxsim.events.rules import Scope
from jaxsim.events.structure import LONGEST_CASCADE, Structure, Timer
from jaxsim.events.system import EventSimulator, Scalars, real
from jaxsim.events.times import Times, looked_up
from jaxsim.problem import Sums
from jaxsim.random.stream import Stream

_NO_MOVE = -1
_RESTART = -1  # in place of the number of a copy


class _Choice(NamedTuple):
    gap: Array  # the time until it happens
    event: Array
    copy: Array
    move: Array
    fresh: Array  # a new time for the event's last clock


class _State(NamedTuple):
    values: Scalars
    coordinates: Scalars
    key: tuple[Array, Array]
    clocks: tuple[tuple[Total, ...], ...]  # by event, in the order in which its copies begin
    draws: Scalars  # by event, how many times it has had
    begun: dict[int, Array]  # by event that restarts, how many of its clocks have run
    cascade: Array  # instant events in a row
    fault: Array
    choice: Any = None


def clocks_of(timer: Timer) -> int:
    """Exponential copies have no memory, so they share one clock that runs so much faster."""
    return {"instant": 0, "exponential": 1, "general": int(min(timer.copies, 2**30))}[timer.kind]


def _rivals(structure: Structure) -> list[tuple[int, int]]:
    """Return the event and the copy of all that can come next, in the order that settles ties.

    A clock that must start afresh does so in a step of its own, which takes no time.
    """
    timers = list(enumerate(structure.timers))
    restarts = [(event, _RESTART) for event, timer in timers if timer.restarts]
    instants = [(event, 0) for event, timer in timers if timer.kind == "instant"]
    timed = [(event, copy) for event, timer in timers for copy in range(clocks_of(timer))]
    return restarts + instants + timed


class NextEvent(EventSimulator):
    times: Times
    standstill: Any  # the time of a step in which nothing is under way
    long: tuple[bool, ...] = static()  # by event: whether float32 alone could not count it down

    def _drawn(self, key: tuple[Array, Array], event: Array, nth: Array) -> tuple[Array, Array]:
        """Return the n-th time of an event, and a uniform number to choose its branch."""
        words = threefry_words(key[0] ^ event.astype(jnp.uint32), key[1], nth)
        return self.times.draw(event, as_uniform(words[0])), as_uniform(words[1])

    def init(self, decision: Any, stream: Stream) -> _State:
        timers, coordinates = self.system.structure.timers, self.system.coordinates(decision)
        key, counts = key_words(stream.key()), [clocks_of(timer) for timer in timers]
        events = np.repeat(np.arange(len(timers), dtype=np.int32), counts)
        copies = np.concatenate([np.arange(count, dtype=np.uint32) for count in counts])
        times = iter(self._drawn(key, jnp.asarray(events), jnp.asarray(copies))[0])
        clocks = tuple(
            tuple(Total.of(next(times), long) for _ in range(count))
            for count, long in zip(counts, self.long, strict=True)
        )
        zero, values = jnp.int32(0), self.system.start(coordinates)
        begun = {event: zero for event, timer in enumerate(timers) if timer.restarts}
        draws = tuple(map(jnp.uint32, counts))
        return self._choose(_State(values, coordinates, key, clocks, draws, begun, zero, zero))

    def noise(self, stream: Stream) -> tuple[()]:
        return ()

    def step(self, decision: Any, state: _State, noise: Any) -> tuple[_State, Sums]:
        system, choice = self.system, state.choice
        scope = system.scope(state.values, state.coordinates)
        sums = {"time": choice.gap, "areas": system.areas(scope, choice.gap)}
        changed = {
            "values": system.after(scope, choice.move),
            "clocks": tuple(
                self._advanced(event, clocks, scope, choice)
                for event, clocks in enumerate(state.clocks)
            ),
            "draws": tuple(
                count + (choice.event == event).astype(jnp.uint32)
                for event, count in enumerate(state.draws)
            ),
            "begun": {e: self._begun(e, count, scope, choice) for e, count in state.begun.items()},
        }
        state = self._checked(state._replace(**lax.optimization_barrier(changed)))
        return self._choose(state), sums | system.happened(scope, choice.move)

    def _speeds(self, timer: Timer, scope: Scope) -> Iterator[tuple[Array, Array | None]]:
        """Yield whether each clock of an event runs, and at what speed unless that is 1."""
        count = self.system.under_way(timer, scope)
        if timer.kind == "exponential" and timer.copies > 1:
            speed = self.system.pace(timer, scope)
        else:
            speed = None if timer.speed is None else real(timer.speed, scope)
        for copy in range(clocks_of(timer)):
            yield (count > copy) if speed is None else (count > copy) & (speed > 0), speed

    def _advanced(
        self, event: int, clocks: tuple[Total, ...], scope: Scope, choice: _Choice
    ) -> tuple[Total, ...]:
        """Count the clocks down. One that has ended leaves the row, and a fresh one joins its end."""
        timer, left = self.system.structure.timers[event], []
        for clock, (runs, speed) in zip(clocks, self._speeds(timer, scope), strict=True):
            clock = clock.minus(jnp.where(runs, choice.gap * (1 if speed is None else speed), 0))
            exact = speed is None and clock.error is None
            left.append(clock if exact else clock._replace(value=larger(clock.value, 0)))
        ended = choice.copy
        if timer.restarts:
            ended = jnp.where(ended == _RESTART, self.system.under_way(timer, scope), ended)

        def moved_up(copy: int, own: Total, behind: Total) -> Total:
            moves = choice.event == event
            moves &= True if copy == len(left) - 1 else ended <= copy
            return jax.tree.map(lambda a, b: jnp.where(moves, a, b), behind, own)

        row = itertools.pairwise([*left, Total.of(choice.fresh, self.long[event])])
        return tuple(moved_up(copy, *pair) for copy, pair in enumerate(row))

    def _begun(self, event: int, begun: Array, scope: Scope, choice: _Choice) -> Array:
        count = self.system.under_way(self.system.structure.timers[event], scope)
        return larger(begun, count) - (choice.event == event).astype(jnp.int32)

    def _checked(self, state: _State) -> _State:
        system, structure, choice = self.system, self.system.structure, state.choice
        fault = system.fault(
            state.fault, choice.move, system.scope(state.values, state.coordinates)
        )
        loops = [structure.mistakes(event).get("loop") for event in range(len(structure.timers))]
        if not any(loops):
            return state._replace(fault=fault)
        loop = looked_up(np.int32([*(structure.codes.get(m, 0) for m in loops), 0]), choice.event)
        cascade = jnp.where(choice.gap > 0, 0, state.cascade + 1)
        fault = jnp.where((fault == 0) & (cascade > LONGEST_CASCADE), loop, fault)
        return state._replace(fault=fault, cascade=cascade)

    def _soonest(self, state: _State, scope: Scope) -> tuple[Array, Array]:
        """Return the least time and its rival, whose number rides in the time's lowest bits."""
        timers, rivals = self.system.structure.timers, _rivals(self.system.structure)
        integer = jnp.int64 if jnp.result_type(float) == jnp.float64 else jnp.int32
        mask, never = (1 << len(rivals).bit_length()) - 1, jnp.iinfo(integer).max
        speeds, packed = [list(self._speeds(timer, scope)) for timer in timers], []
        for number, (event, copy) in enumerate(rivals):
            bits = jnp.array(number, integer)
            if copy == _RESTART or timers[event].kind == "instant":
                count = self.system.under_way(timers[event], scope)
                runs = count < state.begun[event] if copy == _RESTART else count > 0
            else:
                (runs, speed), time = speeds[event][copy], state.clocks[event][copy].value
                time = time if speed is None else time / speed
                bits |= lax.bitcast_convert_type(time, integer) & (never - mask)
            packed.append(jnp.where(runs, bits, never))
        soonest = lax.optimization_barrier(reduce(jnp.minimum, packed))
        gap = lax.bitcast_convert_type(soonest & ~mask, jnp.result_type(float))
        return jnp.where(soonest == never, self.standstill, gap), jnp.int32(soonest & mask)

    def _choose(self, state: _State) -> _State:
        structure, scope = self.system.structure, self.system.scope(state.values, state.coordinates)
        gap, rival = self._soonest(state, scope)
        rivals = [*_rivals(structure), (len(structure.timers), _RESTART)]  # the last is for none
        event, copy = (looked_up(column, rival) for column in np.int32(rivals).T)
        event = lax.optimization_barrier(event)
        nth = jnp.uint32(0)
        for number, count in enumerate(state.draws):
            nth = jnp.where(event == number, count, nth)
        fresh, uniform = self._drawn(state.key, event, lax.optimization_barrier(nth))

        move = looked_up(np.int32([timer.moves.start for timer in structure.timers]), event)
        for number, timer in enumerate(structure.timers):
            chances = (real(structure.moves[own].chance, scope) for own in timer.moves[:-1])
            for edge in itertools.accumulate(chances):
                move += ((event == number) & (uniform >= edge)).astype(jnp.int32)
        move = jnp.where(copy == _RESTART, _NO_MOVE, move)
        return state._replace(choice=_Choice(gap, event, copy, move, fresh))
