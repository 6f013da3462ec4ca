"""Saving and loading, checked wherever a test has a fit at hand, so that nothing compiles twice."""

import copy
import pickle
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcal as jc


def assert_reloads(fit, simulator=None, x=None, *, problem=None, dataset=None):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("error", ".*This simulator is not")
        fit.save(Path(folder) / "fit.nc")
        loaded = jc.load(Path(folder) / "fit.nc", simulator, problem=problem)
    assert (repr(loaded), loaded.warnings, loaded.origin) == (repr(fit), fit.warnings, fit.origin)
    pd.testing.assert_frame_equal(loaded.summary(0.8), fit.summary(0.8))
    np.testing.assert_equal(loaded.samples, fit.samples)
    assert repr(loaded.diagnostics) == repr(fit.diagnostics)
    if x is not None and (simulator is not None or problem is not None):
        found, expected = (vars(one.predict(x, dataset=dataset)) for one in (loaded, fit))
        for name in expected:  # a saved matrix lies row by row, which may change how sums round
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-10, err_msg=name)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(copy.deepcopy(fit)) == repr(fit)
    return loaded
