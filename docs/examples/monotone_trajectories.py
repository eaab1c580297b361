"""Cluster recoveries with curves that can only rise. Needs the `gam` extra.

Three groups of patients recover at different speeds, and none gets worse. Late visits
are scarce, so a free spline may dip there by chance; a constrained one cannot.
"""

import numpy as np
from pygam import LinearGAM, s
from sklearn.metrics import adjusted_rand_score

from skstream import SplineTrajectoryKMeans

rng = np.random.default_rng(0)
groups = np.arange(120) % 3
patients = np.repeat(np.arange(120), 10)
weeks = rng.exponential(12, len(patients)).round()
limit, delay = np.array([[90, 70, 40], [3, 10, 6]])[:, groups[patients]]
mobility = limit * (1 - np.exp(-weeks / delay)) + rng.normal(0, 8, len(patients))
visits = np.column_stack([patients, weeks, mobility])

rising = LinearGAM(s(0, n_splines=15, constraints="monotonic_inc"))
for name, smoother in [("free", "thin_plate"), ("rising", rising)]:
    model = SplineTrajectoryKMeans(
        3, columns=(0, 1, 2), smoother=smoother, n_init=1, random_state=0
    ).fit(visits)
    curves = model.curves(model.time_grid())
    dip = (np.maximum.accumulate(curves, axis=1) - curves).max()
    agreement = adjusted_rand_score(groups, model.subject_labels_)
    print(f"{name:>6}: adjusted Rand {agreement:.2f}, largest dip {dip:.2f}")
