"""A compiler from a JAX function of one lane to one SIMD function for the CPU.

XLA compiles a vmapped step as many loops, one for each result, that pass their values through
memory. Here a whole program becomes one function, in which a lane is one element of a vector
register. That is the model of ISPC (Pharr and Mark, "ispc: A SPMD compiler for high-performance
CPU programming", 2012): a value is *uniform* if all lanes agree on it, and *varying* otherwise,
and lanes that disagree at a branch take both sides under a mask.

A *tile* is the lanes that run in step. Each lane may also take several *turns*, with other values
of some arguments, and what does not depend on those is computed once for all turns.

    tracing     jaxpr → `Program`, with calls inlined
    program     that form, what depends on what, and the removal of unused work
    grouping    gathers the work of a turn, and elementwise work on large arrays, into loops
    emitter     `Program` → LLVM: control flow, masks and updates in place
    primitives  operations that rearrange and index `arrays`, element by element; and `reductions`
    arithmetic  elementwise operations with XLA's meaning, and `functions` such as log and exp
    memory      buffers, with the loads and stores of all lanes
    builder     writes LLVM's text
    host        the processor, and LLVM's compiler for it
    runtime     lays out the arguments, and runs the tiles on threads

The package knows nothing of simulation. What it cannot compile raises `Unsupported`.
"""

from jaxsim.kernel.host import Host, host
from jaxsim.kernel.program import Program, Unsupported, Variable
from jaxsim.kernel.runtime import Kernel, Varies, gathers
from jaxsim.kernel.tracing import from_jaxpr, in_every_lane

__all__ = [
    "Host",
    "Kernel",
    "Program",
    "Unsupported",
    "Variable",
    "Varies",
    "from_jaxpr",
    "gathers",
    "host",
    "in_every_lane",
]
