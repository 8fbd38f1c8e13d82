"""The Shapley values of one row, from shap's exact or permutation explainer.

Against a background they are the mean of those against each of its rows. So each background row is
one output of the function that shap explains, and has its own random order of the columns. That
samples many permutations for the predictions that shap's tabular masker would spend on one.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from coxnn._inputs.arrays import Array, row_blocks
from coxnn.inspection._mixed_rows import MixedRows

_PERMUTATIONS = 100  # At least this many for a row, each taken forwards and backwards.
_MOST_EXACT = 2**7 * _PERMUTATIONS  # Predictions for a row, up to which all subsets are tried.
_BLOCK_CELLS = 2**21
_SEED = 0


@contextmanager
def _global_random_state_kept() -> Iterator[None]:
    """shap seeds NumPy's global generator, and draws from it."""
    state = np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def _mask_itself(mask: Array, _: Array) -> tuple[Array]:
    return (mask[None],)


class _Games:
    """For each of some background rows, the risk as the row's cells replace some of its own.

    The players of a game are the columns in which the two rows differ, in random order. Games with
    fewer than `n_players` are padded with players that change nothing.
    """

    def __init__(self, risk: Callable[[Any], Array], mixed: MixedRows) -> None:
        self._risk, self._mixed = risk, mixed
        differs = mixed.differing_cells()
        self.n_players = int(differs.sum(axis=1).max())
        self.is_exact = 2**self.n_players * len(differs) <= _MOST_EXACT
        repeats = 1 if self.is_exact else -(-_PERMUTATIONS // len(differs))
        self._rows = np.tile(np.arange(len(differs)), repeats)
        differs = differs[self._rows]
        keys = np.random.default_rng(_SEED).random(differs.shape) - differs
        self._columns = np.argsort(keys, axis=1)[:, : self.n_players]
        self._plays = np.take_along_axis(differs, self._columns, axis=1)

    def __len__(self) -> int:
        return len(self._rows)

    def __call__(self, masks: Array) -> Array:
        """Return the risk for each subset of players, in each game: (subsets, games)."""
        present = (masks.astype(bool)[:, None] & self._plays).reshape(-1, self.n_players)
        games = np.tile(np.arange(len(self)), len(masks))
        # Padding makes subsets equal, and each is predicted once.
        keys = np.column_stack([games, np.packbits(present, axis=1)])
        _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        blocks = row_blocks(len(first), self._mixed.n_columns, _BLOCK_CELLS)
        risks = [self._predict(games[first[block]], present[first[block]]) for block in blocks]
        return np.concatenate(risks)[inverse.ravel()].reshape(len(masks), len(self))

    def _predict(self, games: Array, present: Array) -> Array:
        from_row = np.zeros((len(games), self._mixed.n_columns), dtype=bool)
        np.put_along_axis(from_row, self._columns[games], present, axis=1)
        return self._risk(self._mixed.table(self._rows[games], from_row))

    def mean_by_column(self, values: Array, weight: Array) -> Array:
        """Average values of shape (games, players), with a weight for each background row."""
        values = values * (weight[self._rows] / weight[self._rows].sum())[:, None]
        return np.bincount(self._columns[self._plays], values[self._plays], self._mixed.n_columns)


def shapley_values(
    shap: Any, risk: Callable[[Any], Array], mixed: MixedRows, weight: Array
) -> Array:
    """Return a value for each column. They add up to the row's risk less the background's mean."""
    games = _Games(risk, mixed)
    n = games.n_players
    if not n:
        return np.zeros(mixed.n_columns)
    with _global_random_state_kept():
        if games.is_exact:
            explainer, n_subsets = shap.ExactExplainer(games, _mask_itself), 2**n
        else:
            explainer = shap.PermutationExplainer(games, _mask_itself, seed=_SEED)
            n_subsets = 2 * n + 1
        batch_size = max(1, _BLOCK_CELLS // (n * len(games)))
        result = explainer(np.ones((1, n)), max_evals=n_subsets, batch_size=batch_size, silent=True)
    return games.mean_by_column(result.values.reshape(n, len(games)).T, weight)
