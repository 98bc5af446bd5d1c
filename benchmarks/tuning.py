"""Tuning scikit-learn's SVC on four of its data sets, with 100 evaluations each, beside Optuna's TPE and random search.

pip install scikit-learn optuna
python benchmarks/tuning.py

The cost is the error of three-fold cross-validation. Digits is cut to 450 images, and diabetes split at its median.
"""

import warnings
from typing import Any

import numpy as np
import optuna
import sklearn
from common import arguments, show
from sklearn import datasets
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import jemto

BUDGET = 100
SPACE = {
    "C": jemto.Real(1e-3, 1e3, log=True),
    "gamma": jemto.Real(1e-5, 10, log=True),
    "degree": jemto.Integer(1, 5),
    "coef0": jemto.Real(-1, 1),
    "kernel": jemto.Choice(["rbf", "poly", "sigmoid"]),
}


def folds(name: str) -> list[tuple[np.ndarray, ...]]:
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    x, y = (x[:450], y[:450]) if name == "digits" else (x, y > np.median(y)) if name == "diabetes" else (x, y)
    parts = []
    for train, test in StratifiedKFold(3, shuffle=True, random_state=0).split(x, y):
        scaled = StandardScaler().fit(x[train]).transform(x)
        parts.append((scaled[train], y[train], scaled[test], y[test]))
    return parts


DATA = {name: folds(name) for name in ("wine", "breast_cancer", "digits", "diabetes")}


def error(settings: dict[str, Any], name: str) -> float:
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        models = [(SVC(max_iter=5000, **settings).fit(x, y), test, truth) for x, y, test, truth in DATA[name]]
        return float(np.mean([np.mean(model.predict(test) != truth) for model, test, truth in models]))


def suggest(trial: optuna.Trial, name: str, variable: Any) -> Any:
    if isinstance(variable, jemto.Choice):
        return trial.suggest_categorical(name, variable.options)
    if isinstance(variable, jemto.Integer):
        return trial.suggest_int(name, int(variable.low), int(variable.high))
    return trial.suggest_float(name, float(variable.low), float(variable.high), log=variable.log)


def with_optuna(sampler: Any, name: str) -> float:
    study = optuna.create_study(sampler=sampler)
    study.optimize(lambda trial: error({key: suggest(trial, key, own) for key, own in SPACE.items()}, name), BUDGET)
    return study.best_value


def main() -> None:
    options = arguments(__doc__, 10, **{"--only": {"nargs": "+", "default": ["jemto", "TPE", "random"]}})
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    problem, rows = jemto.Problem.family(error, list(DATA), space=SPACE, host=True), []
    samplers = {"TPE": optuna.samplers.TPESampler, "random": optuna.samplers.RandomSampler}
    for method in options.only:
        if method == "jemto":
            errors = 100 * jemto.minimize(problem, budget=BUDGET, seeds=options.seeds).best_f
        else:
            errors = 100 * np.array(
                [[with_optuna(samplers[method](seed=seed), name) for name in DATA] for seed in options.seeds]
            )
        means = errors.mean(1)
        rows.append(
            [
                method,
                *(f"{value:.2f}" for value in errors.mean(0)),
                f"{means.mean():.3f} ± {means.std(ddof=1) / len(means) ** 0.5:.3f}",
            ]
        )
    show(["error, %", *DATA, "mean, and its standard error"], rows)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):  # Some settings do not converge.
        main()
