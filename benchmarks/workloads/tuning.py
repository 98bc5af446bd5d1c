"""Five settings of scikit-learn's SVC, on four of its data sets.

The cost is the error of three-fold cross-validation. Digits is cut to 450 images, and diabetes split at its median.
"""

from typing import Any

import numpy as np
import sklearn
from sklearn import datasets
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import jemto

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
