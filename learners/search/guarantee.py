"""What a finished race promises, or why it promises nothing, for a person and for a program."""

from typing import Any

from jaxsim.statistics import rarest_seen
from learners.search.ranking import Doubt, Race

_DECLARE = "To allow for such events, give the Objective its bounds or its largest_event."


def conclusion(
    race: Race, covers: str, budgeted: bool = True
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return the notes and the JSON of the guarantee.

    Args:
        covers: names the set of candidates.
        budgeted: whether the user's budget paid for the race.
    """
    within = None if race.doubt else max(race.within, race.tolerance)
    replications = race.group * int(race.counts[race.alive[0]])
    rarest = rarest_seen(replications, race.confidence)
    if within is None:
        note = f"No guarantee is given against {covers}: {_reason(race, replications, rarest)}"
    else:
        note = f"With probability {race.confidence:.4g} it is within {within:.3g} of the best of "
        note += covers
        if race.largest_event is None and len(race.first) > 1:
            rarest = rarest_seen(race.group * int(race.counts.min()), race.confidence)
            note += f", barring an event rarer than 1 in {rarest:,} replications"
        note += "."
    if budgeted and within is not None and not race.finished:
        note += (
            f" The budget ran out before the tolerance of {race.tolerance:.3g} was reached, with "
            f"{len(race.alive):,} candidates still in the race: a larger budget tightens this."
        )
    guarantee = {
        "covers": covers,
        "candidates": len(race.first),
        "survivors": len(race.alive),
        "confidence": race.confidence,
        "tolerance": race.tolerance,
        "within": within,
        "reached": race.finished,
        "doubt": race.doubt and race.doubt.name.lower(),
        "rarest_event": None if race.largest_event is not None else 1 / rarest,
    }
    return (note,), {"guarantee": guarantee}


def _reason(race: Race, replications: int, rarest: int) -> str:
    rivals = f"{race.doubtful:,} other candidate{'s' * (race.doubtful > 1)}"
    match race.doubt:
        case Doubt.NO_VARIANCE:
            return (
                f"in {replications:,} replications its difference from {rivals} never varied. "
                f"It is within {race.within:.3g} of the best unless they differ in an event rarer "
                f"than 1 in {rarest:,}, whose size is unknown. {_DECLARE}"
            )
        case Doubt.HEAVY_TAIL:
            return (
                f"a few large losses in {replications:,} replications dominate its difference "
                f"from {rivals}, so the mean is poorly known. A larger budget may settle it."
            )
        case Doubt.TOO_FEW:
            return (
                f"it looks to be within {race.within:.3g} of the best, but {replications:,} "
                f"replications can miss an event as common as 1 in {rarest:,}. "
                "Give a larger budget."
            )
        case Doubt.SURPRISE:
            return (
                "a large and rare difference showed after candidates had been dropped without "
                "meeting it. Give a larger budget."
            )
        case _:
            return (
                "the runs are too short for some candidates to forget their start, so the race "
                "did not compare long-run values. Give a longer warmup."
            )
