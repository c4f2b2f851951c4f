"""Total nesting where no seat comes free early: the bookings held are a birth process."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from jaxsim.errors import NoExactSolution
from jaxsim.exact import CLIMBED, climb
from jaxsim.models.airline import emsr
from jaxsim.models.airline.terms import Terms, exceeding, poisson_masses
from jaxsim.problem import Exact, Solution
from jaxsim.space import Space

MAX_WORK = 300_000
"""Of the search for the best limits: about the expected requests × classes²."""


def _no_show_probability(terms: Terms) -> float:
    probabilities = terms.cancel_probabilities[terms.requests > 0]
    if terms.nesting != "total" or terms.frees_seats or np.ptp(probabilities) > 0:
        raise NoExactSolution(
            'the exact solver needs nesting = "total", and either no cancellations or '
            'cancel_timing = "departure" with one cancel_probability: use evaluate or optimize'
        )
    return probabilities[0]


def _payments(terms: Terms) -> NDArray[np.float64]:
    """What a booking of each class brings on average."""
    return terms.fares + terms.cancel_probabilities * (terms.cancel_fees - terms.fares)


def _bumped(terms: Terms, most: int) -> NDArray[np.float64]:
    """The passengers bumped on average, by the bookings held at departure, 0 to `most`.

    One more booking bumps one more if it shows and the others already fill the plane.
    """
    shows, others = 1 - _no_show_probability(terms), np.arange(most)
    full = special.bdtrc(np.minimum(terms.capacity - 1, others), others, shows)
    return np.append(0, shows * full.cumsum())


def _metrics(terms: Terms, decision: NDArray[Any]) -> dict[str, Any]:
    shows = 1 - _no_show_probability(terms)
    limits, masses = decision[terms.order], poisson_masses(terms.requests.sum())
    held = np.arange(min(limits.max(), len(masses)) + 1)
    shares = terms.requests / terms.requests.sum()
    is_open = held < limits[:, None]  # [classes, held]
    accepts = shares @ is_open

    now = (held == 0).astype(float)  # the distribution of the bookings, request by request
    history = np.zeros((2, len(held)))
    for weights in np.column_stack([masses, exceeding(masses)])[..., None]:
        history += weights * now
        moved = accepts * now
        now -= moved
        now[1:] += moved[:-1]
    at_departure, met_by_requests = history

    bookings = shares * (is_open @ met_by_requests)
    bumped = at_departure @ _bumped(terms, held[-1])
    return {
        "revenue_rate": (bookings @ _payments(terms) - terms.bump_cost * bumped) / terms.horizon,
        "load_factor": (shows * bookings.sum() - bumped) / terms.capacity,
        "bumped": bumped,
        "refused": terms.as_written(shares * (~is_open @ met_by_requests)),
    }


def _dynamic_optimum(terms: Terms) -> float:
    """The best revenue rate of any rule that sees the time left and the bookings held."""
    from scipy.integrate import solve_ivp  # slow to import

    payments = _payments(terms)[:, None]

    def growth(_: float, values: NDArray[Any]) -> NDArray[Any]:
        return np.append(terms.requests @ np.maximum(payments + np.diff(values), 0), 0)

    at_departure = -terms.bump_cost * _bumped(terms, len(poisson_masses(terms.requests.sum())))
    tolerance = 1e-9 * (payments.max() or 1)
    solution = solve_ivp(growth, (0, 1), at_departure, t_eval=[1], rtol=1e-9, atol=tolerance)
    return float(solution.y[0, -1] / terms.horizon)


def solver(terms: Terms, space: Space) -> Exact:
    requests = terms.requests.sum()
    work = requests * (1 + requests / 1000) * space.dimension**2

    def value(limits: NDArray[Any]) -> dict[str, Any]:
        return _metrics(terms, limits)

    @cache
    def revenue(limits: tuple[int, ...]) -> float:
        return value(np.array(limits))["revenue_rate"]

    @cache
    def optimum() -> Solution:
        _no_show_probability(terms)
        if work > MAX_WORK:
            raise NoExactSolution(
                f"{requests:,.0f} requests in {space.dimension} classes are too many to search "
                "exactly: use optimize for the best limits, and solve for given ones"
            )
        protective = emsr.limits(terms, emsr.pooled, overbook=True)
        starts = (protective, np.full_like(protective, protective.max()))
        peaks = [tuple(climb(space, lambda x: revenue(tuple(x)), start)) for start in starts]
        best, dynamic = np.array(max(peaks, key=revenue)), _dynamic_optimum(terms)
        note = f"{CLIMBED} No booking policy of any kind earns more than {dynamic:.7g}."
        return Solution(best, value(best), note, {"dynamic_optimum": dynamic})

    return Exact(value, optimum, quick=work < 5000)
