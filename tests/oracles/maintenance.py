"""One ageing machine that fills one or more product buffers, in SimPy."""

import random
from collections import Counter

import simpy

from .sampling import sampler


class Product:
    def __init__(self, table, rng):
        self.demand_rate = table["demand_rate"]
        self.revenue = table["revenue"]
        self.production = sampler(table["production"], rng)
        self.buffer = table["buffer"]
        self.resume_at = table.get("resume_at", self.buffer - 1)
        self.level = 0
        self.stopped = False  # from filling the buffer until the level is down to `resume_at`


class Plant:
    def __init__(self, env, scenario, decision, rng):
        self.env = env
        self.rng = rng
        self.scenario = scenario
        self.decision = decision
        self.products = [Product(table, rng) for table in scenario["products"]]
        self.time_to_failure = sampler(scenario["time_to_failure"], rng)
        self.repair = sampler(scenario["repair"], rng)
        self.maintenance = sampler(scenario["maintenance"], rng)
        self.current = 0  # the product being made, or the last one made if all are stopped
        self.restart = None  # the event that an idle machine waits for
        self.idle_since = None
        self.work_left = None  # on a part that a failure interrupted, if it is to be resumed
        self.totals = Counter()
        self.renew()
        env.process(self.machine())
        for index in range(len(self.products)):
            env.process(self.demands(index))

    def renew(self):
        self.life = self.time_to_failure()
        self.age = 0.0
        self.count = 0

    def maintenance_is_due(self):
        if self.scenario["policy"] == "age":
            return self.age >= self.decision[0]
        level = max(self.products[0].level, 1)
        return self.count >= self.decision[level - 1]

    def move_on_if_stopped(self):
        """Stay on the current product if it has room, or else take the next in turn that has."""
        for step in range(len(self.products)):
            index = (self.current + step) % len(self.products)
            if not self.products[index].stopped:
                self.current = index
                return

    def demands(self, index):
        product = self.products[index]
        while product.demand_rate > 0:
            yield self.env.timeout(self.rng.expovariate(product.demand_rate))
            self.totals["demands"] += 1
            if product.level == 0:
                continue
            product.level -= 1
            self.totals["served"] += 1
            self.totals["reward"] += product.revenue
            if product.level <= product.resume_at:
                product.stopped = False
                if self.restart is not None:
                    self.restart.succeed(index)
                    self.restart = None

    def machine(self):
        before_every_start = self.scenario["decide"] == "before_every_start"
        part_finished = False
        while True:
            if (part_finished or before_every_start) and self.maintenance_is_due():
                yield from self.maintain()
                part_finished = False
            elif all(product.stopped for product in self.products):
                yield from self.idle()
                part_finished = False
            else:
                part_finished = yield from self.produce()

    def produce(self):
        """Make one part, or fail and be repaired. Return whether the part was finished."""
        product = self.products[self.current]
        work = product.production() if self.work_left is None else self.work_left
        self.work_left = None
        if self.age + work > self.life:
            if self.scenario.get("interrupted", "lost") == "resumed":
                self.work_left = self.age + work - self.life
            yield self.env.timeout(self.life - self.age)
            self.totals["failures"] += 1
            self.totals["reward"] -= self.scenario["repair_cost"]
            yield self.env.timeout(self.repair())
            self.renew()
            return False
        yield self.env.timeout(work)
        self.age += work
        self.count += 1
        product.level += 1
        product.stopped = product.level == product.buffer
        self.move_on_if_stopped()
        return True

    def maintain(self):
        all_stopped = all(product.stopped for product in self.products)
        self.totals["maintenances"] += 1
        self.totals["reward"] -= self.scenario["maintenance_cost"]
        yield self.env.timeout(self.maintenance())
        self.renew()
        if all_stopped and any(not product.stopped for product in self.products):
            # The product just filled has had its turn, and comes last.
            self.current = (self.current + 1) % len(self.products)
            self.move_on_if_stopped()

    def idle(self):
        self.idle_since = self.env.now
        self.restart = self.env.event()
        self.current = yield self.restart
        self.record_idle_time()
        self.idle_since = None

    def record_idle_time(self):
        if self.idle_since is not None:
            self.totals["idle"] += self.env.now - self.idle_since
            self.idle_since = self.env.now


def check(scenario, decision):
    products = scenario["products"]
    if len(products) > 1:
        if scenario["policy"] != "age":
            raise ValueError("count thresholds are defined for one product only")
        if any(p.get("resume_at", p["buffer"] - 1) != p["buffer"] - 1 for p in products):
            raise ValueError("resume_at is defined for one product only")
    size = {"age": 1, "count_thresholds": products[0]["buffer"]}[scenario["policy"]]
    if len(decision) != size:
        raise ValueError(f"the decision needs {size} entries, not {len(decision)}")


def simulate(scenario, decision, duration, seed, warmup=0.0):
    """Run from a new machine and empty buffers, and measure for `duration` after `warmup`.

    A repair or a maintenance is counted and paid for when it starts. `idle` is the share of time
    spent waiting for room, which leaves out maintenance at a full buffer.
    """
    check(scenario, decision)
    env = simpy.Environment()
    plant = Plant(env, scenario, list(decision), random.Random(seed))
    totals = plant.totals
    if warmup > 0:
        env.run(until=warmup)
        plant.record_idle_time()
        totals.clear()
    env.run(until=warmup + duration)
    plant.record_idle_time()
    return {
        "reward_rate": totals["reward"] / duration,
        "service_level": totals["served"] / totals["demands"] if totals["demands"] else 1.0,
        "failures": totals["failures"] / duration,
        "maintenances": totals["maintenances"] / duration,
        "idle": totals["idle"] / duration,
    }
