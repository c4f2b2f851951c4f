"""The XLA back end: lanes under `vmap`, in tiles, on the devices of a CPU or an accelerator."""
