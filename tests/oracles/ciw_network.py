"""A network of stations in Ciw, from the keys of a scenario with no ranges.

`run` is all that Ciw does, so a benchmark can time it apart from `measure`.

Ciw frees blocked jobs in the order in which they were blocked, and the product frees the first
station in the file. The two agree if each station with limited places is fed by one other at most.
"""

import math

import ciw
import numpy as np

UNSUPPORTED = ("assembles", "time_to_failure", "repair")


def distribution(table):
    """Return Ciw's own distribution for a scenario's table, or None for None."""
    if table is None:
        return None
    if isinstance(table, int | float):
        return ciw.dists.Deterministic(table)
    kind = table["dist"]
    if kind == "constant":
        return ciw.dists.Deterministic(table["value"])
    if kind == "exponential":
        return ciw.dists.Exponential(table["rate"] if "rate" in table else 1 / table["mean"])
    if kind in ("gamma", "erlang"):
        if "mean" in table:
            return ciw.dists.Gamma(table["shape"], table["mean"] / table["shape"])
        return ciw.dists.Gamma(table["shape"], table.get("scale") or 1 / table["rate"])
    if kind == "weibull":
        return ciw.dists.Weibull(table["scale"], table["shape"])
    if kind == "lognormal":
        log_variance = math.log1p((table["sd"] / table["mean"]) ** 2)
        log_mean = math.log(table["mean"]) - log_variance / 2
        return ciw.dists.Lognormal(log_mean, math.sqrt(log_variance))
    if kind == "uniform":
        return ciw.dists.Uniform(table["low"], table["high"])
    if kind == "triangular":
        return ciw.dists.Triangular(table["low"], table["mode"], table["high"])
    raise ValueError(f"no distribution of Ciw's stands for {kind!r}")


def build(keys):
    """Return the Ciw network. Scrapped jobs leave it by the same exit as finished ones."""
    tables = keys["stations"]
    for table in tables:
        if table.get("arrivals") == "unlimited" or any(key in table for key in UNSUPPORTED):
            raise ValueError("unlimited arrivals, assembly and failures are not modelled")
    options = {}
    if any("patience" in table for table in tables):
        options["reneging_time_distributions"] = [distribution(t.get("patience")) for t in tables]
    return ciw.create_network(
        arrival_distributions=[distribution(table.get("arrivals")) for table in tables],
        service_distributions=[distribution(table["service"]) for table in tables],
        number_of_servers=[table.get("servers", 1) for table in tables],
        queue_capacities=[table.get("places", math.inf) for table in tables],
        routing=[
            [float(table.get("next", {}).get(target["name"], 0)) for target in tables]
            for table in tables
        ],
        system_capacity=keys.get("pallets", math.inf),
        **options,
    )


def run(keys, until, seed):
    """Return the `ciw.Simulation` after it has run from empty up to the time `until`."""
    ciw.seed(seed)
    simulation = ciw.Simulation(build(keys))
    simulation.simulate_until_max_time(until)
    return simulation


def scrapped_share(table):
    """Return the share of scrap among the jobs that leave the network from this station."""
    routes = table.get("next", {})
    scrap = routes.get("scrap", 0)
    return scrap and scrap / (1 - sum(routes.values()) + scrap)


def measure(keys, simulation, duration, warmup):
    """Return the metrics of `duration` after `warmup`, and the events of the whole run."""
    tables, end = keys["stations"], warmup + duration
    waited, worked, blocked, entered, left = np.zeros((5, len(tables)))
    lost = abandoned = 0
    events = simulation.nodes[0].number_of_individuals

    def clipped(time):
        """Move a time into the measured stretch. None is a time that has not yet come."""
        return end if time is None else min(max(time, warmup), end)

    for record in simulation.get_all_records(include_incomplete=True):
        station, measured = record.node - 1, record.arrival_date >= warmup
        if record.record_type == "rejection":
            lost += measured
            continue
        entered[station] += measured
        arrival, departure = clipped(record.arrival_date), clipped(record.exit_date)
        if record.record_type == "renege":
            events += 1
            abandoned += record.exit_date >= warmup
            waited[station] += departure - arrival
            continue
        events += record.service_end_date is not None
        start, finish = clipped(record.service_start_date), clipped(record.service_end_date)
        waited[station] += start - arrival
        worked[station] += finish - start
        blocked[station] += departure - finish
        if record.destination == -1 and record.exit_date >= warmup:
            left[station] += 1

    servers = np.array([table.get("servers", 1) for table in tables])
    scrapped = left @ [scrapped_share(table) for table in tables] / duration
    throughput = left.sum() / duration - scrapped
    work_in_progress = (waited + worked + blocked).sum() / duration
    capacity_cost = sum(
        table.get("server_cost", 0) * table.get("servers", 1)
        + table.get("place_cost", 0) * table.get("places", 0)
        for table in tables
    )
    return {
        "profit_rate": keys.get("revenue", 0) * throughput
        - keys.get("loss_cost", 0) * ((lost + abandoned) / duration + scrapped)
        - keys.get("holding_cost", 0) * work_in_progress
        - capacity_cost,
        "throughput": throughput,
        "work_in_progress": work_in_progress,
        "lost": lost / duration,
        "abandoned": abandoned / duration,
        "scrapped": scrapped,
        "waiting": waited / duration,
        "wait": waited / np.maximum(entered, 1),
        "working": worked / (servers * duration),
        "blocked": blocked / (servers * duration),
        "starved": 1 - (worked + blocked) / (servers * duration),
        "events": events,
    }


def simulate(keys: dict, duration: float, warmup: float, seed: int) -> dict:
    """Run from an empty network, and measure for `duration` after `warmup`.

    `events` counts the arrivals (lost ones too), service completions and abandonments of the whole
    run, warm-up included.
    """
    return measure(keys, run(keys, warmup + duration, seed), duration, warmup)
