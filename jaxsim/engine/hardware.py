"""What the engine knows of the devices, and the defaults that follow from it."""

from typing import Any, NamedTuple

import jax

from jaxsim.engine.devices import available_cores

_CPU_MEMORY = 512 * 2**20
_ACCELERATOR_SHARE = 0.25  # of its memory; the compiler's temporaries need the rest
_ACCELERATOR_BREADTH = 64


class Hardware(NamedTuple):
    devices: tuple[Any, ...]
    accelerator: bool = False

    @property
    def breadth(self) -> int:
        """The factor on default replications and budgets, which are sized for a CPU.

        A default batch has one or two thousand lanes on a CPU, and an accelerator needs about a
        hundred thousand before a step takes longer than its launch.
        """
        return _ACCELERATOR_BREADTH if self.accelerator else 1

    @property
    def memory(self) -> int:
        """The default cap in bytes on the simulations in flight, over all devices."""
        if not self.accelerator:
            return _CPU_MEMORY
        limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in self.devices]
        return max(_CPU_MEMORY, int(_ACCELERATOR_SHARE * min(limits) * len(limits)))


def local() -> Hardware:
    """Return this process's devices, leaving out any CPU devices beyond the number of cores."""
    devices = tuple(jax.local_devices())
    if devices[0].platform == "cpu":
        return Hardware(devices[: available_cores()])
    return Hardware(devices, accelerator=True)
