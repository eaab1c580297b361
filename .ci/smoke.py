"""Run every estimator from an installed copy of the package."""

from importlib.resources import files

from sklearn.metrics import adjusted_rand_score

import skstream
from skstream.datasets import make_regime_streams

assert "site-packages" in skstream.__file__
assert files("skstream").joinpath("py.typed").is_file()
X, regimes = make_regime_streams(30, n_streams=7, separation=50, random_state=0)
for model in (
    skstream.EMM(60),
    skstream.SplineTrajectoryKMeans(3, random_state=0),
    skstream.SplineTrajectoryMixture(3, random_state=0),
    skstream.EMGaussianMixture(3, random_state=0),
    skstream.BFR(3, random_state=0),
    skstream.KMedoids(3, random_state=0),
    skstream.FBPCluStream(3, random_state=0),
):
    assert adjusted_rand_score(regimes.repeat(30), model.fit_predict(X)) == 1, model
