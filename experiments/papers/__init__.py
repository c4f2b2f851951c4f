"""`simoptax reproduce`: a module for each paper, which runs its studies and judges its claims."""
