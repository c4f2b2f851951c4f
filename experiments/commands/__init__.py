"""The work of each command. Only the command line imports this, so it may set JAX up."""

import warnings

import jaxsim

jaxsim.use_all_cores()
warnings.simplefilter("ignore", jaxsim.DriftWarning)  # the printed result carries it as a note
