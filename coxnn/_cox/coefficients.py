"""The names of a linear model's coefficients, and their values in the units of X."""

from typing import Self

import numpy as np
from scipy import sparse

from coxnn._cox.design import Matrix, dense_columns, slopes_on_last
from coxnn._inputs.arrays import Array
from coxnn._inputs.categories import MISSING
from coxnn._inputs.table import Column
from coxnn._prediction.encoding import Encoder
from coxnn._prediction.parts import part


def term_name(column: Column, level: str = MISSING) -> str:
    """Name a level of a column, or by default its missing indicator."""
    return f"{column.name} is missing" if level == MISSING else f"{column.name}={level}"


def input_names(encoder: Encoder, columns: list[Column]) -> list[str]:
    levels = zip(encoder.level_columns, encoder.level_codes, strict=True)
    return [
        *(columns[j].name for j in encoder.number_columns),
        *(term_name(columns[j], columns[j].levels[code]) for j, code in levels),
        *(term_name(columns[j]) for j in encoder.flag_columns),
        *product_names(encoder, columns),
    ]


def product_names(encoder: Encoder, columns: list[Column]) -> list[str]:
    if not encoder.products:
        return []
    names = input_names(encoder.products.factors, columns)
    return [f"{names[a]}:{names[b]}" for a, b in encoder.products.pairs.T]


@part
class Contrasts:
    """A sparse matrix: coefficient ``terms[k]`` has ``multiples[k]`` times that of ``inputs[k]``.

    A level is compared with the first. A smooth effect gives its least-squares slope.
    """

    names: Array
    terms: Array
    inputs: Array
    multiples: Array

    def matrix(self, n_inputs: int) -> sparse.csr_array:
        shape = len(self.names), n_inputs
        return sparse.csr_array((self.multiples, (self.terms, self.inputs)), shape)

    def own_inputs(self) -> tuple[Array, Array, Array]:
        """Return the terms that vary, the input that holds each one's values, and its scale."""
        # A term's own input comes first. Its reference level's, or its bins, follow.
        terms, first = np.unique(self.terms, return_index=True)
        return terms, self.inputs[first], self.multiples[first]

    @classmethod
    def of(
        cls,
        encoder: Encoder,
        columns: list[Column],
        x: Matrix | None = None,
        weight: Array | None = None,
    ) -> Self:
        """The training rows `x` and their `weight` are needed only for smooth effects."""
        scale, n_numbers = encoder.input_scale, len(encoder.number_columns)
        numbers = {j: i for i, j in enumerate(encoder.number_columns.tolist())}
        pairs = zip(encoder.level_columns.tolist(), encoder.level_codes.tolist(), strict=True)
        levels = {pair: n_numbers + i for i, pair in enumerate(pairs)}
        sums: list[tuple[str, dict[int, float]]] = []
        for j, column in enumerate(columns):
            if column.kind in ("number", "empty"):
                sums.append((column.name, {numbers[j]: scale[numbers[j]]} if j in numbers else {}))
            for code, level in enumerate(column.levels[1:] if column.kind == "category" else [], 1):
                signs = {levels[j, c]: s for c, s in ((code, 1), (0, -1)) if (j, c) in levels}
                sums.append((term_name(column, level), {i: s * scale[i] for i, s in signs.items()}))
            if len(bins := len(scale) + np.flatnonzero(encoder.bin_columns == j)):
                assert x is not None
                assert weight is not None
                values = dense_columns(x, np.append(bins, numbers[j]))
                slopes = slopes_on_last(values, weight) * scale[numbers[j]]
                sums[-1][1].update(zip(bins.tolist(), slopes, strict=True))
        products = product_names(encoder, columns)
        for i, name in enumerate(products, len(scale) - len(products)):
            sums.append((name, {i: scale[i]}))
        for i, j in enumerate(encoder.flag_columns.tolist(), n_numbers + len(levels)):
            sums.append((term_name(columns[j]), {i: scale[i]}))
        return cls(
            np.array([name for name, _ in sums], dtype=object),
            np.repeat(np.arange(len(sums)), [len(parts) for _, parts in sums]),
            np.array([i for _, parts in sums for i in parts], dtype=np.int64),
            np.array([m for _, parts in sums for m in parts.values()], dtype=np.float64),
        )
