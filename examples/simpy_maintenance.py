"""Train a control learner from inside a plain SimPy model, through `act` and `update`.

The model is system 1 of Gosavi, Das and Sarkar (2004). It knows nothing of JAX: after each part
it tells the learner what has happened, and asks it what to do.
"""

import random

import jax
import numpy as np
import simpy

import learners

BUFFER, COUNTS = 3, 16  # a state is (buffer level, parts since renewal, up to 15)
BOTH = np.array([True, True])  # produce, maintain


def train(learner, epochs, seed=0):
    """Returns whether to maintain, [buffer level, parts since renewal]."""
    rng, env = random.Random(seed), simpy.Environment()
    stock = simpy.Container(env, BUFFER)
    earned = 0.0  # since the last decision
    sold = env.event()

    # Compiled once; the learner's state is all that passes in and out.
    act = jax.jit(lambda *arguments: learner.act(*arguments))
    update = jax.jit(lambda *arguments: learner.update(*arguments))

    def customers():
        nonlocal earned, sold
        while True:
            yield env.timeout(rng.expovariate(0.1))
            if stock.level > 0:
                yield stock.get(1)
                earned += 1
                sold.succeed()
                sold = env.event()

    def machine():
        nonlocal earned
        state, decided_at = learner.init(jax.random.key(seed)), None
        life, count = rng.gammavariate(8, 12.5), 0
        for _ in range(epochs):
            while stock.level == BUFFER:
                yield sold
            while (work := rng.gammavariate(8, 1.25)) > life:  # it fails, and the part is lost
                earned -= 5
                yield env.timeout(life + rng.gammavariate(2, 100))
                life, count = rng.gammavariate(8, 12.5), 0
            yield env.timeout(work)
            yield stock.put(1)
            life, count = life - work, count + 1

            here = stock.level * COUNTS + min(count, COUNTS - 1)
            if decided_at is not None:
                state = update(state, earned, env.now - decided_at, here, BOTH)
            state, maintain = act(state, here, BOTH, rng.random())
            earned, decided_at = 0.0, env.now
            if maintain:
                earned -= 2
                yield env.timeout(rng.uniform(5, 20))
                life, count = rng.gammavariate(8, 12.5), 0
        return np.asarray(learner.recommend(state)).reshape(BUFFER + 1, COUNTS)

    env.process(customers())
    return env.run(env.process(machine()))


SIZES = {"states": (BUFFER + 1) * COUNTS, "actions": 2}
LEARNERS = {
    "SMART": learners.SMART(**SIZES, step_size=0.02, exploration=0.2, delay=1e9),
    "MCAT": learners.MCAT(**SIZES, lowest=0.0, highest=0.06, step_size=0.03),
}

if __name__ == "__main__":
    for name, learner in LEARNERS.items():
        table = train(learner, epochs=100_000)
        print(
            f"{name} first maintains, at levels 1 to {BUFFER}, after", table[1:].argmax(1), "parts"
        )
