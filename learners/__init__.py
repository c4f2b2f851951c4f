"""Who searches: the learners, and `optimize`, which runs one of them."""

from learners.optimization import Recommendation, optimize
from learners.search.annealing import Annealing
from learners.search.automata import Automata
from learners.search.pathwise import Pathwise
from learners.search.spsa import SPSA

__all__ = ["SPSA", "Annealing", "Automata", "Pathwise", "Recommendation", "optimize"]
