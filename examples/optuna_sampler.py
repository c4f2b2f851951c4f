"""Optuna's TPE sampler as a learner, for a space of integers and reals between bounds.

Run it with `simoptax optimize flow-line --learner examples/optuna_sampler.py:tpe --budget 400`.
"""

import optuna

import learners


def tpe(search: learners.Search, *, replications: int = 8) -> None:
    """The tree-structured Parzen estimator, one trial at a time on common random numbers."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.TPESampler(seed=int(search.rng.integers(2**31)))
    study = optuna.create_study(direction="maximize", sampler=sampler)
    space = search.space
    coordinates = list(zip(space.labels, *space.region, space.is_integer, strict=True))
    while search.left >= replications:
        trial = study.ask()
        point = [
            trial.suggest_int(name, int(low), int(high))
            if integer
            else trial.suggest_float(name, float(low), float(high))
            for name, low, high, integer in coordinates
        ]
        [decision] = space.projected([point])  # Optuna knows the bounds, and no other constraint
        study.tell(trial, search.score(decision, replications).mean())
        if study.best_trial.number == trial.number:
            search.recommend(decision)
