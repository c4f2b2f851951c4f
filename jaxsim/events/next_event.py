"""The layout for any times: a clock for each copy of each event, and a step for each event.

A step applies the event that the step before chose, and then chooses the next. The choice is
carried, so no kernel works it out twice. The n-th time of an event depends only on the replication,
the event and n, so candidates have common random numbers however their paths differ.
"""

import itertools
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.elementwise import larger, looked_up, smaller
from jaxsim.core.generator import as_uniform, key_words, threefry_words
from jaxsim.core.pytree import static
from jaxsim.core.summation import Total
from jaxsim.events.banks import RESTART, Bank, Rivals, Running, banks, clocks_of, column
from jaxsim.events.rules import Scope
from jaxsim.events.structure import LONGEST_CASCADE
from jaxsim.events.system import EventSimulator, Scalars, real
from jaxsim.events.times import Times
from jaxsim.problem import Sums
from jaxsim.random.stream import Stream

_NONE = -1  # in place of the number of an event or a move


class _Choice(NamedTuple):
    running: tuple[Running, ...]  # by bank
    soonest: Array  # the time until it happens, packed with its rival
    event: Array
    move: Array
    fresh: Array  # a new time for the event


class _State(NamedTuple):
    values: Scalars
    coordinates: Scalars
    key: Scalars
    clocks: Array  # of all banks in one array, which a GPU counts down in one launch
    errors: tuple[Array | None, ...]  # of rounding in those, by bank
    draws: Array  # [events] how many times each has had
    begun: dict[int, Array]  # by event that restarts, how many of its clocks have run
    cascade: Array  # steps in a row that took no time
    fault: Array
    choice: _Choice


class NextEvent(EventSimulator):
    lanes_last: ClassVar[bool] = True

    times: Times
    standstill: Any  # the time of a step in which nothing is under way
    long: tuple[bool, ...] = static()  # by event: whether float32 alone could not count it down

    @cached_property
    def _rivals(self) -> Rivals:
        return Rivals(self.system.structure)

    @cached_property
    def _banks(self) -> list[Bank]:
        return banks(self.system.structure, self.long)

    def _by_bank(self, state: _State) -> list[Total]:
        ends = np.cumsum([len(bank.rivals) for bank in self._banks])
        return list(map(Total, jnp.split(state.clocks, ends[:-1]), state.errors))

    def _drawn(self, key: Scalars, event: Array, nth: Array) -> tuple[Array, Array]:
        """Return the n-th time of an event, and a uniform number to choose its branch."""
        words = threefry_words(key[0] ^ event.astype(jnp.uint32), key[1], nth)
        return self.times.draw(event, as_uniform(words[0])), as_uniform(words[1])

    def init(self, decision: Any, stream: Stream) -> _State:
        system, key, zero = self.system, key_words(stream.key()), jnp.int32(0)
        timers, coordinates = system.structure.timers, system.coordinates(decision)
        events, copies = jnp.array([rival for bank in self._banks for rival in bank.rivals]).T
        times, _ = self._drawn(key, events.astype(jnp.int32), copies.astype(jnp.uint32))
        errors = (jnp.zeros(len(bank.rivals)) if bank.long else None for bank in self._banks)
        stopped = tuple(Running(zero, jnp.ones(()) if b.has_speed else None) for b in self._banks)
        return _State(
            system.start(coordinates),
            coordinates,
            key,
            times,
            tuple(errors),
            jnp.array(list(map(clocks_of, timers)), jnp.uint32),
            {event: zero for event, timer in enumerate(timers) if timer.restarts},
            zero,
            zero,
            _Choice(stopped, self._rivals.idle(), zero + _NONE, zero + _NONE, jnp.zeros(())),
        )

    def noise(self, stream: Stream) -> tuple[()]:
        return ()

    @jax.jit(inline=True)  # the engine traces a step several times
    def step(self, decision: Any, state: _State, noise: Any) -> tuple[_State, Sums]:
        system, rivals, choice = self.system, self._rivals, state.choice
        gap, rival = rivals.gap(choice.soonest, self.standstill), rivals.number(choice.soonest)
        scope, timers = system.scope(state.values, state.coordinates), system.structure.timers
        sums = {
            "time": gap,
            "areas": system.areas(scope, gap),
            "moves": column(range(len(system.structure.moves)), gap) == choice.move[None],
            "added": system.happened(scope, choice.move)["added"],
        }
        drew = column(range(len(timers)), gap) == choice.event[None]
        clocks = [
            bank.advanced(rivals, own, running, gap, rival, choice.fresh)
            for bank, own, running in zip(
                self._banks, self._by_bank(state), choice.running, strict=True
            )
        ]
        state = state._replace(
            values=system.after(scope, choice.move),
            # Without the barrier, XLA would take the banks apart again in an unrolled loop.
            clocks=lax.optimization_barrier(jnp.concatenate([own.value for own in clocks])),
            errors=tuple(own.error for own in clocks),
            draws=state.draws + drew.astype(jnp.uint32),
            begun={
                event: larger(count, system.under_way(timers[event], scope))
                - (choice.event == event).astype(jnp.int32)
                for event, count in state.begun.items()
            },
        )
        scope = system.scope(state.values, state.coordinates)
        return self._checked(state, scope, gap)._replace(choice=self._choice(state, scope)), sums

    def _checked(self, state: _State, scope: Scope, gap: Array) -> _State:
        structure = self.system.structure
        fault = self.system.fault(state.fault, state.choice.move, scope)
        loops = [
            structure.mistakes(event).get("loop", "") for event in range(len(structure.timers))
        ]
        if not any(loops):
            return state._replace(fault=fault)
        cascade = jnp.where(gap > 0, 0, state.cascade + 1)
        loop = looked_up([structure.codes.get(m, 0) for m in loops], larger(state.choice.event, 0))
        fault = jnp.where((fault == 0) & (cascade > LONGEST_CASCADE), loop, fault)
        return state._replace(fault=fault, cascade=cascade)

    def _soonest(self, state: _State, scope: Scope, running: tuple[Running, ...]) -> Array:
        timers, rivals, packed = self.system.structure.timers, self._rivals, []
        for event, copy in rivals.listed:
            if copy == RESTART or timers[event].kind == "instant":
                count = self.system.under_way(timers[event], scope)
                due = count < state.begun[event] if copy == RESTART else count > 0
                packed.append(jnp.where(due, rivals.packed((event, copy)), rivals.never))
        for bank, clocks, runs in zip(self._banks, self._by_bank(state), running, strict=True):
            packed += bank.times(rivals, clocks, runs)
        while len(packed) > 1:  # a tree, so that the processor need not wait on one long chain
            packed = [*map(smaller, packed[::2], packed[1::2]), *packed[len(packed) & ~1 :]]
        return packed[0]

    def _choice(self, state: _State, scope: Scope) -> _Choice:
        structure, rivals = self.system.structure, self._rivals
        running = tuple(bank.running(self.system, scope) for bank in self._banks)
        running = jax.tree.map(lambda x: jnp.broadcast_to(x, state.fault.shape), running)
        rival = rivals.number(soonest := self._soonest(state, scope, running))
        events, moves = np.full((2, rivals.nobody + 1), _NONE)
        for number, (event, copy) in enumerate(rivals.listed):
            events[number] = event
            moves[number] = _NONE if copy == RESTART else structure.timers[event].moves.start
        drawing = looked_up(np.maximum(events, 0), rival)
        nth = jnp.take_along_axis(state.draws, drawing[None], 0, mode="promise_in_bounds")[0]
        fresh, uniform = self._drawn(state.key, drawing, nth)
        move = first = looked_up(moves, rival)
        for timer in structure.timers:
            chances = (real(structure.moves[own].chance, scope) for own in timer.moves[:-1])
            for edge in itertools.accumulate(chances):
                move += ((first == timer.moves.start) & (uniform >= edge)).astype(jnp.int32)
        return _Choice(running, soonest, looked_up(events, rival), move, fresh)
