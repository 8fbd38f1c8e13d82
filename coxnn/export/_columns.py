"""From the graph's inputs to the rows that a hazard reads, as the Table and the Encoder do."""

from dataclasses import dataclass

import numpy as np

from coxnn._inputs.arrays import Array
from coxnn._inputs.table import Column
from coxnn._prediction.encoding import Encoder
from coxnn.export._graph import Graph, Value, concatenate
from coxnn.export._labels import codes_of_numbers, codes_of_texts, takes_text


@dataclass(frozen=True)
class Rows:
    dense: Value  # (n, inputs), float32
    codes: Value | None  # Of the embedded columns: (n, columns), int64
    stratum: Value | None  # (n,)
    nan_if_invalid: Value  # (n, 1): NaN for a row that coxnn would refuse, otherwise 0


def _as_matrix(concatenated: Value, n_columns: int) -> Value:
    """Reshape concatenated columns to (n, n_columns)."""
    n_rows = concatenated.graph.n_rows
    shape = concatenate([n_rows.like([n_columns]), n_rows], 0)
    return concatenated.apply("Reshape", shape, allowzero=1).apply("Transpose")


def _inputs(graph: Graph, columns: list[Column]) -> dict[int, Value]:
    """Declare an input for each column, and return those that are required, by position."""
    ignored = [column.is_ignored for column in columns]
    # Some input must give the number of rows, and an array's columns are fed by position.
    all_required = all(ignored) or all(c.name == f"x{j}" for j, c in enumerate(columns))
    inputs = {}
    for j, column in enumerate(columns):
        dtype = object if takes_text(column) else np.float64
        if ignored[j] and not all_required:
            graph.ignored_input(column.name, dtype)
        else:
            inputs[j] = graph.input(column.name, dtype)
    return inputs


def _table(graph: Graph, columns: list[Column]) -> tuple[Value, Array]:
    """Return numbers and level codes as one matrix, and where each column of X is in it."""
    inputs = _inputs(graph, columns)
    labelled = [j for j, column in enumerate(columns) if column.kind in ("category", "stratum")]
    numbers = [j for j, column in enumerate(columns) if column.kind == "number"]
    texts = [j for j in labelled if takes_text(columns[j])]
    coded = [j for j in labelled if j not in texts]
    parts = []
    if coded:
        codes = [codes_of_numbers(inputs[j], columns[j]) for j in coded]
        parts.append(_as_matrix(concatenate(codes, 0), len(coded)))
    if numbers:
        parts.append(_as_matrix(concatenate([inputs[j] for j in numbers], 0), len(numbers)))
    if texts:
        text_codes = codes_of_texts([inputs[j] for j in texts], [columns[j] for j in texts])
        parts.append(_as_matrix(text_codes, len(texts)))
    if not parts:
        parts.append(graph.constant(0).apply("Expand", graph.n_rows).with_axis(1))
    position = np.zeros(len(columns), dtype=np.int64)
    position[coded + numbers + texts] = np.arange(len(coded + numbers + texts))
    return concatenate(parts, 1), position


def _dense_parts(table: Value, position: Array, encoder: Encoder) -> list[Value]:
    parts, missing = [], table.is_nan()

    def zero_if_missing(values: Value, columns: Array) -> Value:
        return values.replaced(missing.take(position[columns], 1), 0)

    if len(encoder.number_columns):
        numbers = table.take(position[encoder.number_columns], 1).clip(encoder.low, encoder.high)
        numbers = (numbers - encoder.centre) * encoder.scale
        if encoder.soft_clip.any():
            softened = numbers * encoder.soft_clip
            numbers = numbers / (softened * softened + 1).apply("Sqrt")
        parts.append(zero_if_missing(numbers.clip(-1e6, 1e6), encoder.number_columns))
    if len(encoder.level_columns):
        codes = table.take(position[encoder.level_columns], 1)
        is_level = codes.apply("Equal", codes.like(encoder.level_codes), dtype=bool)
        one_hot = (is_level.astype(np.float64) - encoder.level_shares) * encoder.level_scale
        parts.append(one_hot.replaced(codes < 0, 0))
    if len(encoder.flag_columns):
        flags = missing.take(position[encoder.flag_columns], 1).astype(np.float64)
        parts.append((flags - encoder.flag_shares) * encoder.flag_scale)
    if products := encoder.products:
        factors = concatenate(_dense_parts(table, position, products.factors), 1)
        parts.append(factors.take(products.pairs[0], 1) * factors.take(products.pairs[1], 1))
    if len(encoder.bin_columns):
        ramps = (table.take(position[encoder.bin_columns], 1) - encoder.bin_low) / encoder.bin_width
        parts.append(zero_if_missing(ramps.clip(0, 1) - encoder.bin_centre, encoder.bin_columns))
    return parts


def read_rows(graph: Graph, columns: list[Column], encoder: Encoder | None) -> Rows:
    """Without an encoder, no column is used but that of the strata."""
    table, position = _table(graph, columns)
    infinite = table.apply("IsInf", dtype=bool).astype(np.float64).sum(1, keepdims=True)
    zeros = infinite * 0
    nan_if_invalid = zeros.replaced(infinite > 0, np.nan)
    stratum = codes = None
    for j, column in enumerate(columns):
        if column.kind == "stratum":
            stratum = table.take(position[j], 1).astype(np.int64)
            nan_if_invalid = nan_if_invalid.replaced((stratum < 0).with_axis(1), np.nan)
    if encoder is None:
        return Rows(zeros.astype(np.float32), codes, stratum, nan_if_invalid)
    if len(encoder.embedded_columns):
        codes = table.take(position[encoder.embedded_columns], 1).astype(np.int64)
    parts = _dense_parts(table, position, encoder) or [zeros]
    if encoder.offset:
        offset = table.take(position[[encoder.offset.column]], 1)
        nan_if_invalid = nan_if_invalid.replaced(offset.is_nan(), np.nan)
        parts.append(offset.replaced(offset.is_nan(), 0))
    return Rows(concatenate(parts, 1).astype(np.float32), codes, stratum, nan_if_invalid)
