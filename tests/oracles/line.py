"""A transfer line in SimPy, one process a machine.

Machines wake each other with bare events. A `simpy.Container` would schedule an event for every
get and put, also for those that need not wait.
"""

import random

import simpy

from .sampling import sampler

STATES = ("working", "down", "starved", "blocked")


class Buffer:
    """The parts between two machines.

    Under `after_service`, `level` is `size + 1` while the machine before holds a finished part.
    That part is not waiting in the buffer, so it is not charged.
    """

    def __init__(self, env, size):
        self.env = env
        self.size = size
        self.level = 0
        self.in_work = 0  # 1 while a part that has left is still charged to this buffer
        self.part_arrived = None  # the event that the machine after is waiting for, if any
        self.part_left = None  # the same for the machine before
        self.area = 0.0
        self.since = 0.0

    def record(self):
        now = self.env.now
        self.area += (min(self.level, self.size) + self.in_work) * (now - self.since)
        self.since = now

    def put(self):
        self.record()
        self.level += 1
        if self.part_arrived is not None:
            self.part_arrived.succeed()
            self.part_arrived = None

    def take(self):
        self.record()
        self.level -= 1
        if self.part_left is not None:
            self.part_left.succeed()
            self.part_left = None


class Machine:
    """`before` is None for the first machine, and `after` for the last."""

    def __init__(self, env, table, before, after, blocking, charges_part_in_work, rng):
        self.env = env
        self.before = before
        self.after = after
        self.processing = sampler(table["processing"], rng)
        self.time_to_failure = sampler(table.get("time_to_failure"), rng)
        self.repair = sampler(table.get("repair"), rng)
        self.life = self.time_to_failure()
        self.finished = 0
        self.charges_part_in_work = charges_part_in_work
        self.time_in = dict.fromkeys(STATES, 0.0)
        self.state = "starved"
        self.since = 0.0
        rules = {"before_service": self.before_service, "after_service": self.after_service}
        env.process(rules[blocking]())

    def enter(self, state):
        now = self.env.now
        self.time_in[self.state] += now - self.since
        self.state = state
        self.since = now

    def starve(self):
        self.enter("starved")
        self.before.part_arrived = self.env.event()
        return self.before.part_arrived

    def block(self):
        self.enter("blocked")
        self.after.part_left = self.env.event()
        return self.after.part_left

    def make_part(self):
        work = self.processing()
        while self.life < work:
            self.enter("working")
            yield self.env.timeout(self.life)
            work -= self.life
            self.enter("down")
            yield self.env.timeout(self.repair())
            self.life = self.time_to_failure()
        self.enter("working")
        yield self.env.timeout(work)
        self.life -= work
        self.finished += 1

    def before_service(self):
        # Only this machine takes from `before` or fills `after`, so a part or a place that it has
        # once seen is still there when it finishes.
        before, after = self.before, self.after
        while True:
            if before and before.level == 0:
                yield self.starve()
            if after and after.level == after.size:
                yield self.block()
            yield from self.make_part()
            if before:
                before.take()
            if after:
                after.put()

    def after_service(self):
        before, after = self.before, self.after
        while True:
            if before:
                if before.level == 0:
                    yield self.starve()
                before.take()
                before.in_work = int(self.charges_part_in_work)
            yield from self.make_part()
            if before:
                before.record()
                before.in_work = 0
            if after:
                after.put()
                if after.level > after.size:
                    yield self.block()


def simulate(scenario, buffer_sizes, duration, seed, warmup=0.0):
    """Run from an empty line of new machines, and measure for `duration` after `warmup`."""
    tables, blocking = scenario["machines"], scenario["blocking"]
    smallest = 1 if blocking == "before_service" else 0
    if len(buffer_sizes) != len(tables) - 1 or any(size < smallest for size in buffer_sizes):
        raise ValueError(f"need {len(tables) - 1} buffer sizes of at least {smallest}")

    charges = scenario.get("charge_part_in_work", False)
    rng = random.Random(seed)
    env = simpy.Environment()
    buffers = [Buffer(env, int(size)) for size in buffer_sizes]
    machines = [
        Machine(env, table, before, after, blocking, charges, rng)
        for table, before, after in zip(tables, [None, *buffers], [*buffers, None], strict=True)
    ]

    def run_until(time):
        env.run(until=time)
        for buffer in buffers:
            buffer.record()
        for machine in machines:
            machine.enter(machine.state)

    if warmup > 0:
        run_until(warmup)
        for buffer in buffers:
            buffer.area = 0.0
        for machine in machines:
            machine.finished = 0
            machine.time_in = dict.fromkeys(STATES, 0.0)
    run_until(warmup + duration)

    throughput = machines[-1].finished / duration
    work_in_progress = sum(buffer.area for buffer in buffers) / duration
    revenue_rate = scenario["profit_per_part"] * throughput
    return {
        "profit_rate": revenue_rate - scenario["holding_cost"] * work_in_progress,
        "throughput": throughput,
        "work_in_progress": work_in_progress,
        **{state: [machine.time_in[state] / duration for machine in machines] for state in STATES},
    }
