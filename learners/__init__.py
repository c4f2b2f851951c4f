"""Who searches: the learners, and `optimize`, which runs one of them."""

from learners.optimization import Recommendation, optimize
from learners.search.annealing import Annealing
from learners.search.automata import Automata
from learners.search.samw import SAMW

__all__ = ["SAMW", "Annealing", "Automata", "Recommendation", "optimize"]
