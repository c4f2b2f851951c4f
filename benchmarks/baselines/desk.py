"""A desk with urgent and ordinary jobs, one replication at a time, from event to event.

Each class has a ring of arrival times, and each stay goes into a histogram.
"""

import numpy as np
from numba import prange

from ._random import exponential, kernel, normal, parallel, stream, uniform


def stays(keys: dict[str, float], servers: int, replications: int, events: int) -> np.ndarray:
    """Return the histogram of stays of each replication, [replications, bins]."""
    sizes = (int(keys[name]) for name in ("ring", "bins"))
    rates = (keys[name] for name in ("arrival_rate", "urgent", "location", "spread", "bin_width"))
    return _all(servers, *sizes, *rates, replications, events)


@parallel
def _all(servers, ring, bins, rate, urgent, location, spread, width, replications, events):
    histograms = np.zeros((replications, bins), np.int32)
    for replication in prange(replications):
        rng, own = stream(0, replication), histograms[replication]
        _one(rng, own, servers, ring, rate, urgent, location, spread, width, events)
    return histograms


@kernel
def _one(rng, histogram, servers, ring, rate, urgent, location, spread, width, events):
    stamps, heads, sizes = np.zeros((2, ring)), np.zeros(2, np.int64), np.zeros(2, np.int64)
    ends, came = np.full(servers, np.inf), np.zeros(servers)
    arrival, idle = 0.0, servers
    for _ in range(events):
        server = 0
        for other in range(1, servers):
            server = other if ends[other] < ends[server] else server
        now = min(arrival, ends[server])
        if arrival < ends[server]:
            rng, gap = exponential(rng)
            rng, chance = uniform(rng)
            arrival, kind = now + gap / rate, int(chance >= urgent)
            if sizes[kind] < ring:
                stamps[kind, (heads[kind] + sizes[kind]) & (ring - 1)] = now
                sizes[kind] += 1
            if idle:
                server = 0
                while ends[server] < np.inf:
                    server += 1
        else:
            histogram[min(int((now - came[server]) / width), len(histogram) - 1)] += 1
            ends[server], idle = np.inf, idle + 1
        if idle and sizes[0] + sizes[1]:
            kind = int(sizes[0] == 0)
            rng, score = normal(rng)
            ends[server] = now + np.exp(location + spread * score)
            came[server], idle = stamps[kind, heads[kind]], idle - 1
            heads[kind], sizes[kind] = (heads[kind] + 1) & (ring - 1), sizes[kind] - 1
