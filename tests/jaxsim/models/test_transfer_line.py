import numpy as np
import pytest

import jaxsim
from experiments import load_scenario
from jaxsim import Constant, Estimate, Exponential, Gamma, Lognormal, Machine, TransferLine, Weibull
from jaxsim.models.transfer_line.clock import ClockLine
from tests.oracles import line as oracle
from tests.support import assert_agrees

SHARES = ("working", "down", "starved", "blocked")

# Scenario, blocking, buffer sizes, throughput, profit, and whether that is the optimum.
REFERENCE = [
    ("line-1", "before_service", [2, 3, 10], 0.5503702, 6.875801, False),
    ("line-1", "before_service", [1, 3, 23], 0.5276077, 7.533386, True),
    ("line-1", "after_service", [0, 1, 20], 0.5476281, 10.06956, True),
    ("line-2", "before_service", [2, 8, 25], 0.5353269, 7.068046, True),
    ("line-2", "after_service", [0, 6, 12], 0.5348379, 9.368805, True),
    ("flow-line", "after_service", [11, 7], 5.776122, 5.776122, True),
]


@pytest.mark.parametrize(("name", "blocking", "sizes", "throughput", "profit", "best"), REFERENCE)
def test_solver_and_simulator_give_the_reference(name, blocking, sizes, throughput, profit, best):
    line = load_scenario(name).replace(blocking=blocking)
    exact = jaxsim.solve(line, sizes)
    assert exact.value.mean[0] == pytest.approx(profit, rel=1e-6)
    assert exact.metrics["throughput"].mean[0] == pytest.approx(throughput, rel=1e-6)
    if best:
        assert jaxsim.solve(line).value.mean[0] == pytest.approx(profit, rel=1e-6)
    simulated = jaxsim.evaluate(line, sizes, replications=2048, seed=1)  # to see the rarest state
    assert_agrees(simulated.value, exact.value, sharp=0.015)
    for metric, estimate in simulated.metrics.items():
        assert_agrees(estimate, exact.metrics[metric], sharp=0.08 if metric in SHARES else 0.03)


def mixed_line(blocking):
    machines = [
        Machine(
            processing=Lognormal(mean=0.9, sd=0.7),
            time_to_failure=Weibull(shape=2.5, scale=12),
            repair=Constant(value=2.5),
        ),
        Machine(processing=Constant(value=1.05)),
        Machine(
            processing=Weibull(shape=1.4, scale=0.8),
            time_to_failure=Gamma(shape=0.7, mean=1.5),  # often several failures in one part
            repair=Lognormal(mean=0.5, sd=0.6),
        ),
        Machine(processing=Exponential(rate=1.3)),
    ]
    return TransferLine(
        blocking=blocking, profit_per_part=7, holding_cost=0.3, max_buffer=5, machines=machines
    )


@pytest.mark.parametrize(
    ("blocking", "sizes"), [("before_service", [5, 1, 2]), ("after_service", [5, 0, 1])]
)
def test_general_times_agree_with_simpy(blocking, sizes):
    line = mixed_line(blocking)
    runs = [oracle.simulate(line.to_dict(), sizes, 4000, seed, 200) for seed in range(24)]
    ours = jaxsim.evaluate(line, sizes, replications=64, duration=4000)
    for name, estimate in {"profit_rate": ours.value, **ours.metrics}.items():
        theirs = Estimate.of([run[name] for run in runs], axis=0)
        assert_agrees(estimate.at(0), theirs, sharp=0.08 if name in SHARES else 0.05)


def reliable_pair(max_buffer, first=1.0, second=1.25):
    machines = [Machine(processing=Exponential(rate=rate)) for rate in (first, second)]
    return TransferLine(
        blocking="before_service",
        profit_per_part=1,
        holding_cost=0,
        max_buffer=max_buffer,
        machines=machines,
    )


@pytest.mark.parametrize("size", [127, 128, 300])
def test_full_buffers_at_the_edge_of_a_byte(size):
    """Two reliable machines are an M/M/1/K queue, here one that is nearly always full."""
    weights = (2 / 0.5) ** (np.arange(size + 1) - size)
    line = reliable_pair(size, first=2, second=0.5)
    for copies in (1, 32):
        result = jaxsim.evaluate(line, [[size]] * copies, replications=16)
        held = np.average(np.arange(size + 1), weights=weights)
        assert_agrees(result.metrics["work_in_progress"].at(0), held, sharp=1e-3)
        assert_agrees(result.value.at(0), 0.5, sharp=0.02)


@pytest.mark.parametrize(
    "line",
    [load_scenario("line-3").replace(max_buffer=9), mixed_line("after_service")],
    ids=["clock", "parts"],
)
def test_the_wide_layout_equals_the_plain_one(line):
    space = line.problem().space
    sizes = np.random.default_rng(0).integers(space.low, space.high + 1, (40, space.dimension))
    wide = jaxsim.evaluate(line, sizes, replications=2, duration=3000)
    plain = jaxsim.evaluate(line, sizes[:8], replications=2, duration=3000)
    np.testing.assert_allclose(wide.samples[:8], plain.samples, rtol=1e-4)
    for name, metric in plain.metrics.items():
        np.testing.assert_allclose(wide.metrics[name].mean[:8], metric.mean, rtol=1e-4, atol=1e-5)


def test_a_rate_too_rare_for_the_clock_is_still_simulated_exactly():
    line = load_scenario("line-1")
    keys = line.to_dict()
    keys["machines"][0]["time_to_failure"]["rate"] = 1e-9
    assert isinstance(line.problem().simulator, ClockLine)
    assert not isinstance(TransferLine(**keys).problem().simulator, ClockLine)


def test_the_iterative_solver_conserves_flow():
    line = load_scenario("line-4")
    exact = jaxsim.solve(line, [3, 5, 4, 6])
    flows = exact.metrics["working"].mean[0] * [m.processing.rate for m in line.machines]
    np.testing.assert_allclose(flows, exact.metrics["throughput"].mean[0], rtol=1e-7)
    np.testing.assert_allclose(sum(exact.metrics[name].mean for name in SHARES), 1, rtol=1e-9)


def test_what_cannot_be_solved_is_refused_with_the_way_on():
    with pytest.raises(jaxsim.NoExactSolution, match=r"states.*use evaluate"):
        jaxsim.solve(load_scenario("line-9"), [8] * 9)
    with pytest.raises(jaxsim.NoExactSolution, match="use optimize"):
        jaxsim.solve(load_scenario("line-9"))
    with pytest.raises(jaxsim.NoExactSolution, match="exponential times: use evaluate"):
        jaxsim.solve(mixed_line("after_service"), [1, 1, 1])
