"""The one call that changes JAX's settings. Importing the library changes none."""

import os
import warnings

import jax

# Compile a whole loop into one kernel, in place of a dispatch for each operation of a step.
_OPTIONS = "xla_cpu_small_while_loop_byte_threshold=1000000000"
# Interleave several vectors in long kernels too, such as the generator's, which otherwise wait on
# their own results. LLVM aborts at an option that it lacks, so an untried JAX goes without.
if jax.__version_info__ < (0, 13):
    _OPTIONS += ",-small-loop-cost=4000"
_FLAGS = {"--xla_cpu_prefer_vector_width": "512", "--xla_backend_extra_options": _OPTIONS}


def use_all_cores(cores: int | None = None) -> None:
    """Give JAX one CPU device a core, and the compiler flags that make simulators fast.

    Call it before the first JAX computation. Whatever `XLA_FLAGS` or `jax_num_cpu_devices`
    already says is kept.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    missing = [f"{name}={value}" for name, value in _FLAGS.items() if name not in flags]
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "platform_device_count" in flags
    if not chosen:
        try:
            jax.config.update("jax_num_cpu_devices", cores or _available_cores())
        except RuntimeError:
            warnings.warn(
                "JAX has already started, so use_all_cores() has no effect: "
                "call it before the first computation (restart the kernel in a notebook)",
                stacklevel=2,
            )
            return
    os.environ["XLA_FLAGS"] = " ".join([flags, *missing]).strip()


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
