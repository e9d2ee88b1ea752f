"""Distillation: a small network, the student, learns the densities of a fitted model, its teacher.

The student then predicts in the teacher's place, and much faster (Hinton, Vinyals & Dean 2015,
arXiv:1503.02531). It minimises the CDE loss with the teacher's densities taken as the truth, by way
of their quantiles; `density/mdn/imitation.py` has the formula.

`sample.py` makes the galaxies and quantiles that it learns from, `student.py` trains it, and
`checks.py` decides whether it is good enough to be used. If it is not, `teacher.py` makes a
steadier teacher for the next attempt.
"""
