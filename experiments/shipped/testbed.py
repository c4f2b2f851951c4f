"""The test bed, under SimOpt's names."""

from experiments.shipped.scenario import Scenario
from jaxsim.models.testbed.model import PROBLEMS

SCENARIOS = {
    name: Scenario(f"{facts.about}; SimOpt's figures", {"model": "testbed", "name": name})
    for name, (_, facts) in PROBLEMS.items()
}
