"""Interactions: their inputs, and the coefficients in the form that R reports.

The fit multiplies centred factors. Since c (a - m)(b - n) = c ab - cn a - cm b + a constant, the
reported main effects take up -cn and -cm. Each is then the effect where the other factor is 0.
"""

from dataclasses import fields, replace

import numpy as np
from scipy import sparse

from coxnn._cox.coefficients import Contrasts, term_name
from coxnn._gam.encoding import InputLayout
from coxnn._inputs.arrays import Array, warn
from coxnn._inputs.table import Column, Table
from coxnn._prediction.encoding import Encoder
from coxnn._prediction.extra_inputs import Products

# Products are dense, unlike the levels of a large category.
_MAX_PRODUCTS = 1000


def with_products(encoder: Encoder, table: Table, pairs: list[tuple[int, int]]) -> Encoder:
    if not pairs:
        return encoder
    factors, names = _factors(encoder, table, np.unique(pairs)), [c.name for c in table.columns]
    products, columns = [], []
    for k, pair in enumerate(pairs):
        left, right = (np.flatnonzero(factors.input_columns == j) for j in pair)
        title, size = repr(tuple(names[j] for j in pair)), len(left) * len(right)
        if size > _MAX_PRODUCTS:
            raise ValueError(
                f"The interaction {title} would have {size:,} terms, and the limit is "
                f"{_MAX_PRODUCTS:,}. Merge rare levels, or leave it out of interactions."
            )
        if not size:
            warn(f"The interaction {title} is left out, because one of its columns is constant.")
        products += [(a, b) for b in right for a in left]
        columns += [len(names) + k] * size
    if not products:
        return encoder
    return replace(encoder, products=Products(factors, np.array(products).T, np.array(columns)))


def _factors(encoder: Encoder, table: Table, columns: Array) -> Encoder:
    """Keep the numbers of these columns and their levels but the first, also of the strata."""
    numbers = np.isin(encoder.number_columns, columns)
    levels = np.isin(encoder.level_columns, columns) & (encoder.level_codes > 0)
    kept = {}
    for name in (field.name for field in fields(encoder) if field.default is not None):
        if name.startswith(("flag", "bin", "embedded")):
            kept[name] = getattr(encoder, name)[:0]
        else:
            kept[name] = getattr(encoder, name)[levels if name.startswith("level") else numbers]
    for j in (j for j in columns if table.columns[j].kind == "stratum"):
        assert table.stratum is not None
        shares = np.bincount(table.stratum)[1:] / len(table)
        codes, scale = np.arange(len(shares)) + 1, 1 / np.sqrt(shares * (1 - shares))
        owner = np.full(len(codes), j)
        added = {"columns": owner, "codes": codes, "shares": shares, "scale": scale}
        kept |= {f"level_{k}": np.append(kept[f"level_{k}"], v) for k, v in added.items()}
    return Encoder(**kept)


def factor_columns(encoder: Encoder) -> dict[int, list[int]]:
    """Return the two columns of X behind each column that stands for an interaction."""
    if not (products := encoder.products):
        return {}
    pairs = products.factors.input_columns[products.pairs].T
    return dict(zip(products.columns.tolist(), pairs.tolist(), strict=True))


def column_titles(encoder: Encoder, columns: list[Column]) -> dict[int, str]:
    """Name the columns of X, then the interactions."""
    titles = {j: column.name for j, column in enumerate(columns)}
    return titles | {k: f"{titles[a]}:{titles[b]}" for k, (a, b) in factor_columns(encoder).items()}


def input_titles(encoder: Encoder, columns: list[Column]) -> list[str]:
    """Return the name that each input shares with the others of its term."""
    layout, titles = InputLayout.of(encoder), column_titles(encoder, columns)
    pairs = zip(layout.column.tolist(), layout.is_flag, strict=True)
    return [term_name(columns[j]) if is_flag else titles[j] for j, is_flag in pairs]


def product_terms(encoder: Encoder, contrasts: Contrasts) -> Array:
    """Return the term of each product and of its two factors, -1 for strata: (3, products)."""
    if not (products := encoder.products):
        return np.zeros((3, 0), dtype=np.int64)
    terms, inputs, _ = contrasts.own_inputs()
    term_of = dict(zip(inputs.tolist(), terms.tolist(), strict=True))
    input_of = {key: i for i, key in enumerate(_keys(encoder))}
    factors = np.array([term_of.get(input_of.get(key, -1), -1) for key in _keys(products.factors)])
    own = [term_of[i] for i in np.flatnonzero(np.isin(encoder.input_columns, products.columns))]
    return np.vstack([own, factors[products.pairs]])


def _keys(encoder: Encoder) -> list[tuple[int, int]]:
    numbers = [(j, 0) for j in encoder.number_columns.tolist()]
    return [
        *numbers,
        *zip(encoder.level_columns.tolist(), encoder.level_codes.tolist(), strict=True),
    ]


def origin_shift(encoder: Encoder, contrasts: Contrasts) -> sparse.csr_array:
    """Return S, (terms, terms). The reported coefficients are I + S times those fitted."""
    own, *factors = product_terms(encoder, contrasts)
    centres = encoder.products.centres[::-1].ravel() if encoder.products else np.zeros(0)
    rows, columns, size = np.concatenate(factors), np.tile(own, 2), len(contrasts.names)
    kept = rows >= 0
    return sparse.csr_array((-centres[kept], (rows[kept], columns[kept])), (size, size))


def input_shift(encoder: Encoder, contrasts: Contrasts) -> sparse.csr_array:
    """Return D, (inputs, inputs), with which the inputs x + xD have uncentred products."""
    terms, inputs, scale = contrasts.own_inputs()
    shape = len(contrasts.names), len(InputLayout.of(encoder).column)
    to_terms, to_inputs = (
        sparse.csr_array((s, (terms, inputs)), shape) for s in (1 / scale, scale)
    )
    return -to_terms.T @ origin_shift(encoder, contrasts) @ to_inputs
