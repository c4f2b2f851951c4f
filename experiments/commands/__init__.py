"""The work of each command. Only the command line imports this, so it may set JAX up."""

import warnings

import jaxsim
from jaxsim.core.errors import IntervalWarning

jaxsim.use_all_cores()
warnings.simplefilter("ignore", IntervalWarning)  # the printed result carries it as a note
