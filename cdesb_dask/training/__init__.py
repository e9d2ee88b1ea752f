"""The statistical procedure that turns two samples of galaxies into a model, on any executor.

Start with `fit_model` in `procedure.py`, which lists every step in order. docs/method.md gives the
equations. The other modules are the steps:

    recipe.py       what the two recipes, `default.py` and `paper.py`, may decide differently
    imputation.py   several versions of a flawless training set, drawn from a flawed one
    label_noise.py  the fit of the labels' errors, from which redshifts are imputed
    pools.py        samples in memory, their splits and folds, and their rows as terms of a risk
    tuning.py       the grid search for an estimator's parameters
    weighting.py    the importance weights
    trainer.py      fitting density estimators on the workers
    selection.py    combining density estimators, and choosing among them
    distillation/   replacing the fitted model by one small network
    importance.py   how much each band matters
    kept_samples.py the galaxies that the report and N(z) will need
    recording.py    the record of how the model was chosen
"""
