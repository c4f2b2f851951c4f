"""Classic problems of simulation optimisation: one file a problem, with SimOpt's figures.

Eckman, Henderson and Shashaani, INFORMS Journal on Computing 35(2), 2023; simoptlib 1.2.4.
"""
