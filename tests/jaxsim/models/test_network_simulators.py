"""The network model against Ciw, and against a SimPy model written from its specification."""

import numpy as np
import pytest

import experiments
import jaxsim
from jaxsim import Estimate
from tests.oracles import ciw_network
from tests.oracles import network as simpy_network
from tests.support import assert_agrees

pytestmark = pytest.mark.slow


def exponential(mean):
    return {"dist": "exponential", "mean": mean}


def gamma(shape, mean):
    return {"dist": "gamma", "shape": shape, "mean": mean}


def lognormal(mean, sd):
    return {"dist": "lognormal", "mean": mean, "sd": sd}


def triangular(low, mode, high):
    return {"dist": "triangular", "low": low, "mode": mode, "high": high}


def uniform(low, high):
    return {"dist": "uniform", "low": low, "high": high}


def weibull(shape, scale):
    return {"dist": "weibull", "shape": shape, "scale": scale}


def station(name, service, **keys):
    return {"name": name, "service": service, **keys}


def network(*stations, **keys):
    return {"revenue": 30, "loss_cost": 4, "holding_cost": 0.3, "stations": list(stations), **keys}


# Each station with limited places is fed by one other at most, so the order in which blocked
# stations are freed cannot matter. No loop can fill up, so none can deadlock.
NETWORKS = {
    # Blocking reaches back through a station with no places.
    "tandem": network(
        station("a", uniform(0.2, 0.9), arrivals=gamma(2, 0.8), places=2, next={"b": 1}),
        station("b", lognormal(1.9, 1.5), servers=3, places=0, server_cost=0.7, next={"c": 1}),
        station("c", weibull(1.6, 1.0), places=1, place_cost=1.1),
    ),
    # The servers of one station are blocked by different stations at once.
    "split": network(
        station(
            "sort",
            triangular(0.3, 0.6, 2.7),
            arrivals=weibull(0.8, 0.5),
            servers=3,
            places=2,
            next={"fast": 0.6, "slow": 0.25, "scrap": 0.1},
        ),
        station("fast", gamma(3, 0.85), places=1),
        station("slow", lognormal(4.5, 2), servers=2, places=0, next={"scrap": 0.3}),
    ),
    # Jobs go back to a blocked station, and the pallets turn arrivals away.
    "rework": network(
        station("mill", gamma(0.7, 1.1), arrivals=uniform(0.1, 1.7), servers=2, next={"check": 1}),
        station("check", triangular(0.2, 0.4, 1.5), places=1, next={"mill": 0.3, "scrap": 0.08}),
        pallets=6,
    ),
    # Jobs give up in both queues, and one that leaves the second frees a blocked server.
    "abandonment": network(
        station(
            "desk",
            lognormal(1.4, 1.1),
            arrivals=gamma(0.6, 0.4),
            servers=4,
            places=3,
            patience=exponential(2.5),
            next={"expert": 0.7},
        ),
        station("expert", uniform(0.8, 3.2), servers=2, places=2, patience=exponential(4)),
    ),
    # Arrivals from outside compete with blocked jobs, at a station that comes first in the file.
    "side entry": network(
        station("pack", 0.55, arrivals=lognormal(1.5, 2), places=2, next={"ship": 0.8}),
        station(
            "make", weibull(2.5, 1.7), arrivals=gamma(4, 0.8), servers=2, places=1, next={"pack": 1}
        ),
        station("ship", gamma(2, 2.4), servers=3, places=0),
    ),
}

# The most that five standard errors may be, as a share of the value. One place more or fewer at
# any station moves some metric by more than five standard errors.
CIW_SHARPNESS = {
    "throughput": 0.05,
    "work_in_progress": 0.04,
    "profit_rate": 0.06,
    "lost": 0.18,
    "abandoned": 0.06,
    "scrapped": 0.07,
    "waiting": 0.11,
    "wait": 0.12,
    "working": 0.06,
    "blocked": 0.13,
    "starved": 0.2,
}
SIMPY_SHARPNESS = {
    "throughput": 0.025,
    "work_in_progress": 0.025,
    "profit_rate": 0.03,
    "scrapped": 0.1,
    "waiting": 0.05,
    "wait": 0.06,
    "working": 0.025,
    "down": 0.25,
    "blocked": 0.1,
    "starved": 0.17,
}


def assert_matches(evaluation, runs, sharpness):
    """Hold each metric of the product to the runs of another simulator."""
    estimates = {"profit_rate": evaluation.value, **evaluation.metrics}
    for name, sharp in sharpness.items():
        truth = Estimate.of(np.array([run[name] for run in runs]), axis=0)
        try:
            assert_agrees(estimates[name].at(0), truth, sharp=sharp)
        except AssertionError as error:
            raise AssertionError(f"{name}: {error}") from None


@pytest.mark.parametrize("name", NETWORKS)
def test_agrees_with_ciw(name):
    keys, times = NETWORKS[name], {"duration": 1200.0, "warmup": 60.0}
    evaluation = jaxsim.evaluate(jaxsim.Network(**keys), replications=128, seed=1, **times)
    runs = [ciw_network.simulate(keys, seed=seed, **times) for seed in range(20)]
    assert_matches(evaluation, runs, CIW_SHARPNESS)


@pytest.mark.parametrize("decision", [(4, 2, 2, 1), (1, 0, 2, 0)], ids=["places", "no places"])
def test_pump_plant_agrees_with_simpy(decision):
    model, times = experiments.load_scenario("pump-plant"), {"duration": 3e5, "warmup": 1e4}
    evaluation = jaxsim.evaluate(model, list(decision), replications=128, seed=1, **times)
    keys = model.to_dict()
    runs = [simpy_network.simulate(keys, decision, seed=seed, **times) for seed in range(20)]
    assert_matches(evaluation, runs, SIMPY_SHARPNESS)
