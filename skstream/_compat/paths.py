"""Where the classes and functions that stored files name have moved to.

A pickle imports a module and takes a name from it. `serve_old_paths` lets that succeed
for every path of the table, and `load` looks names up in the same table.
"""

import sys
from functools import partial
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pkgutil import resolve_name
from typing import Any

# Below `skstream`. A second move changes the right side and adds a line.
MOVED = {
    "functional._snapshots.Frozen": "functional._online.Frozen",
    "functional._snapshots.Snapshot": "functional._online.Snapshot",
    "markov._chain.Chain": "markov._transitions.chain.Chain",
    "markov._emm._State": "markov._model.learning.Model",
    "markov._learning.Model": "markov._model.learning.Model",
    "markov._spreads.Spreads": "_core.moments.Spreads",
    "markov._states.States": "markov._clusters.states.States",
    "mixture._gaussian_mixture._WarmUp": "_compat.migrations.MixtureWarmUp",
    "mixture._online.Reservoir": "mixture._reservoir.Reservoir",
    "mixture._online.Watch": "mixture._reseeding.Watch",
    "mixture._reseeding.Reservoir": "mixture._reservoir.Reservoir",
    "partition._bfr.BFR": "partition._bfr.estimator.BFR",
    "partition._categories.Categorical": "partition._kmedoids.categories.Categorical",
    "partition._kmedoids.KMedoids": "partition._kmedoids.estimator.KMedoids",
    "partition._medoid_learning.State": "partition._kmedoids.learning.State",
    "partition._medoid_sample.Sample": "partition._kmedoids.sample.Sample",
    "partition._sets.Sets": "partition._bfr.sets.Sets",
    "partition._summaries.Summaries": "partition._bfr.summaries.Summaries",
    "plotting._history.MixtureHistoryDisplay": "plotting.MixtureHistoryDisplay",
    "streaming._files.load": "streaming.load",
    "streaming._files.save": "streaming.save",
    "streaming._pipeline._Call": "streaming._warm_up.Call",
    "streaming._pipeline._WarmUp": "streaming._warm_up.WarmUp",
    "trajectory._bins.Bins": "trajectory._smoothers.bins.Bins",
    "trajectory._clusters.Clusters": "trajectory._kmeans.clusters.Clusters",
    "trajectory._learning.WarmUp": "_core.warm_up.WarmUp",
    "trajectory._lloyd.Clusters": "trajectory._kmeans.clusters.Clusters",
    "trajectory._smoothers.Curve": "trajectory._smoothers.splines.Curve",
    "trajectory._tables.Layout": "trajectory._tables.reading.Layout",
    "trajectory._tables.Observations": "trajectory.Observations",
    "trajectory._tables.reading.Visits": "trajectory._tables.subjects.Visits",
    "trajectory._visits.Visits": "trajectory._tables.subjects.Visits",
}
# By old path. A pickle holds fields by position, but a saved file by name.
_RENAMED_FIELDS = {
    "mixture._reseeding.Reservoir": {"luck": "uniforms"},
    "trajectory._learning.WarmUp": {"visits": "kept"},
}


def current_path(path: str) -> str:
    """Return the dotted path that has taken the place of this one, or itself."""
    package, _, rest = path.partition(".")
    return f"{package}.{MOVED.get(rest, rest)}" if package == "skstream" else path


def current_fields(path: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Give today's names to the fields of a tuple that was stored under `path`."""
    renamed = _RENAMED_FIELDS.get(path.removeprefix("skstream."), {})
    return {renamed.get(name, name): value for name, value in fields.items()}


def serve_old_paths() -> None:
    """Let old modules give out their moved names. Those that remain must be loaded."""
    for name in {f"skstream.{path.rpartition('.')[0]}" for path in MOVED}:
        module = sys.modules.setdefault(name, module_from_spec(ModuleSpec(name, None)))
        vars(module)["__getattr__"] = partial(_find, name)


def _find(module: str, name: str) -> Any:
    if (path := current_path(f"{module}.{name}")) == f"{module}.{name}":
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return resolve_name(":".join(path.rsplit(".", 1)))
