"""Classify 16S rRNA sequences by scoring them against an EMM of each class.

Give two CSV files, one per class, as exported from rEMM's 16S data: a header, then a
row of 64 triplet counts for each window of 100 bases, with an empty row between
sequences. Without files, the sequences are generated.
"""

import argparse
from pathlib import Path

import numpy as np

from skstream import EMM

WINDOW = 100


def read_sequences(path):
    """Return a (windows, 64) table of counts for each sequence in a file."""
    lines = Path(path).read_text().splitlines()[1:]
    sequences = [[]]
    for line in lines:
        if line.replace("NA", "").strip(", "):
            sequences[-1].append([float(cell) for cell in line.split(",")])
        else:
            sequences.append([])
    return [np.array(rows) for rows in sequences if rows]


def mutate(bases, rate, rng):
    changed = rng.random(len(bases)) < rate
    return np.where(changed, rng.integers(4, size=len(bases)), bases)


def count_triplets(bases):
    windows = bases.reshape(-1, WINDOW)
    triplets = 16 * windows[:, :-2] + 4 * windows[:, 1:-1] + windows[:, 2:]
    return np.array([np.bincount(row, minlength=64) for row in triplets])


def generate_classes():
    """Evolve two classes of 30 sequences from one ancestor."""
    rng = np.random.default_rng(0)
    ancestor, classes = rng.integers(4, size=15 * WINDOW), {}
    for name in ("first", "second"):
        founder = mutate(ancestor, 0.2, rng)
        classes[name] = [count_triplets(mutate(founder, 0.05, rng)) for _ in range(30)]
    return classes


def join(sequences):
    """Stack sequences, and number the rows of each. KL needs counts above 0."""
    ids = np.repeat(np.arange(len(sequences)), [len(rows) for rows in sequences])
    return np.vstack(sequences) + 1, ids


def main(classes):
    models = []
    for sequences in classes.values():
        X, ids = join(sequences[::2])
        models.append(EMM(0.1, metric="kl").fit(X, sequence_ids=ids))

    for truth, (name, sequences) in enumerate(classes.items()):
        X, ids = join(sequences[1::2])
        scores = [
            model.score_sequence(X, "sum", "weighted", prior=0, sequence_ids=ids)
            for model in models
        ]
        right = np.atleast_1d(np.argmax(scores, axis=0) == truth)
        print(
            f"{name}: {models[truth].n_states_} states; {right.sum()} of {len(right)} "
            "held-out sequences classified correctly"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="two CSV files, or none")
    files = parser.parse_args().files
    if len(files) not in (0, 2) or len(set(files)) < len(files):
        parser.error("give two different files, or none")
    try:
        classes = {path: read_sequences(path) for path in files} or generate_classes()
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if min(map(len, classes.values())) < 2:
        parser.error("each file needs two sequences: one to learn and one to classify")
    main(classes)
