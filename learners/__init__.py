"""Who searches: the learners, and `optimize`, which runs one of them."""

from learners.optimization import Recommendation, optimize
from learners.search.annealing import Annealing
from learners.search.automata import Automata

__all__ = ["Annealing", "Automata", "Recommendation", "optimize"]
