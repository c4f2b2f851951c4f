"""A network of stations in SimPy, one process a server.

It has unlimited sources, several servers, failures, scrap, blocking after service and assembly.
Timed arrivals, patience and pallets are left to `ciw_network`.
"""

import math
import random

import simpy

from .sampling import sampler

STATES = ("working", "down", "blocked", "starved")


class Level:
    """A count, and its integral over time."""

    def __init__(self, env):
        self.env = env
        self.value = 0
        self.area = 0.0
        self.since = 0.0

    def add(self, change):
        now = self.env.now
        self.area += self.value * (now - self.since)
        self.since = now
        self.value += change

    def collect(self):
        """Return the integral since the last call."""
        self.add(0)
        area, self.area = self.area, 0.0
        return area


class Inlet:
    """A queue before a station, and the servers that hold a finished job for it."""

    def __init__(self, env, places):
        self.places = places
        self.waiting = Level(env)
        self.holders = []  # pairs of a station's position and the event that frees its server
        self.entered = 0

    def has_job(self):
        return self.waiting.value > 0 or bool(self.holders)

    def free_holder(self):
        first = min(self.holders, key=lambda holder: holder[0])
        self.holders.remove(first)
        self.entered += 1
        first[1].succeed()

    def take(self):
        if self.waiting.value > 0:
            self.waiting.add(-1)
        else:
            self.free_holder()

    def fill(self):
        while self.holders and self.waiting.value < self.places:
            self.free_holder()
            self.waiting.add(1)


class Station:
    """`inlets` is empty for a source, and is keyed by the feeding station for an assembly."""

    def __init__(self, plant, position, table):
        env = plant.env
        self.plant = plant
        self.position = position
        self.table = table
        self.servers = table.get("servers", 1)
        self.places = table.get("places", math.inf)
        feeders = [] if "arrivals" in table else table.get("assembles") or [None]
        self.inlets = {name: Inlet(env, self.places) for name in feeders}
        self.idle = []  # the events that the free servers are waiting for
        self.time_in = dict.fromkeys(STATES, 0.0)
        self.states = ["starved"] * self.servers
        self.since = [0.0] * self.servers
        for server in range(self.servers):
            env.process(self.serve(server))

    def enter(self, server, state):
        now = self.plant.env.now
        self.time_in[self.states[server]] += now - self.since[server]
        self.states[server] = state
        self.since[server] = now

    def settle(self):
        """Start every service that can start, and then fill the free places."""
        inlets = self.inlets.values()
        while self.idle and all(inlet.has_job() for inlet in inlets):
            for inlet in inlets:
                inlet.take()
            self.plant.jobs.add(1 - len(inlets))  # A source makes one job out of none.
            self.idle.pop(0).succeed()
        for inlet in inlets:
            inlet.fill()

    def offer(self, feeder):
        """Return the event of this station's accepting a job that `feeder` has finished."""
        accepted = self.plant.env.event()
        inlet = self.inlets[None if None in self.inlets else feeder.table["name"]]
        inlet.holders.append((feeder.position, accepted))
        self.settle()
        return accepted

    def route(self):
        """Draw the name of the next station, "scrap", or None for a finished job."""
        draw = self.plant.rng.random()
        for name, probability in self.table.get("next", {}).items():
            draw -= probability
            if draw < 0:
                return name
        return None

    def serve(self, server):
        plant, env = self.plant, self.plant.env
        service, time_to_failure, repair = (
            sampler(self.table.get(key), plant.rng)
            for key in ("service", "time_to_failure", "repair")
        )
        life = time_to_failure()
        while True:
            started = env.event()
            self.idle.append(started)
            self.settle()
            if not started.triggered:
                self.enter(server, "starved")
                yield started

            work = service()
            while life < work:
                self.enter(server, "working")
                yield env.timeout(life)
                work -= life
                self.enter(server, "down")
                yield env.timeout(repair())
                life = time_to_failure()
            self.enter(server, "working")
            yield env.timeout(work)
            life -= work

            target = self.route()
            if target in plant.left:
                plant.left[target] += 1
                plant.jobs.add(-1)
            elif not (accepted := plant.stations[target].offer(self)).triggered:
                self.enter(server, "blocked")
                yield accepted

    def collect(self, duration):
        """Return the metrics of the `duration` that has passed since the last call."""
        for server, state in enumerate(self.states):
            self.enter(server, state)
        time_in, self.time_in = self.time_in, dict.fromkeys(STATES, 0.0)
        waited = entered = 0
        for inlet in self.inlets.values():
            waited += inlet.waiting.collect()
            entered += inlet.entered
            inlet.entered = 0
        return {
            "waiting": waited / duration,
            "wait": waited / max(entered, 1),
            **{state: time_in[state] / (duration * self.servers) for state in STATES},
        }

    def cost_rate(self):
        cost = self.table.get("server_cost", 0) * self.servers
        if self.places < math.inf:
            cost += self.table.get("place_cost", 0) * self.places * len(self.inlets)
        return cost


class Plant:
    """The stations, and the counts that they share."""

    def __init__(self, tables, seed):
        self.env = simpy.Environment()
        self.rng = random.Random(seed)
        self.jobs = Level(self.env)
        self.left = {None: 0, "scrap": 0}
        self.stations = {table["name"]: Station(self, i, table) for i, table in enumerate(tables)}

    def measure(self, duration):
        """Run for `duration` more, and return the metrics of that stretch."""
        self.env.run(until=self.env.now + duration)
        left, self.left = self.left, dict.fromkeys(self.left, 0)
        rows = [station.collect(duration) for station in self.stations.values()]
        return {
            "throughput": left[None] / duration,
            "scrapped": left["scrap"] / duration,
            "work_in_progress": self.jobs.collect() / duration,
            **{name: [row[name] for row in rows] for name in rows[0]},
        }


def decided(stations, decision):
    """Copy the tables with the decision in place of the ranges, servers before places."""
    tables = [dict(table) for table in stations]
    ranges = [
        (table, key)
        for table in tables
        for key in ("servers", "places")
        if isinstance(table.get(key), dict)
    ]
    for (table, key), value in zip(ranges, decision, strict=True):
        table[key] = int(value)
    return tables


def simulate(keys, decision, duration, seed, warmup=0.0):
    """Run from an empty network of new servers, and measure for `duration` after `warmup`."""
    tables = decided(keys["stations"], decision)
    if "pallets" in keys or any(
        "patience" in table or table.get("arrivals", "unlimited") != "unlimited" for table in tables
    ):
        raise ValueError("pallets, patience and timed arrivals are not modelled")

    plant = Plant(tables, seed)
    if warmup > 0:
        plant.measure(warmup)
    metrics = plant.measure(duration)
    metrics["profit_rate"] = (
        keys.get("revenue", 0) * metrics["throughput"]
        - keys.get("loss_cost", 0) * metrics["scrapped"]
        - keys.get("holding_cost", 0) * metrics["work_in_progress"]
        - sum(station.cost_rate() for station in plant.stations.values())
    )
    return metrics
