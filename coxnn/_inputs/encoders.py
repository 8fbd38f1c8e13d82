"""Columns of X that need an encoder before the model: dates and free text."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from coxnn._inputs.arrays import spread_rows
from coxnn._inputs.numbers import DatesError

RECIPE = "in a Pipeline, as in the manual's recipe 'Dates and free text' (docs/inputs.md)"
TEXT_ADVICE = f"Encode it with skrub.StringEncoder {RECIPE}."

_FEWEST_TEXTS = 40  # Fewer are few enough to be levels, such as the answers in a survey.
_SAMPLED_TEXTS = 200
# The name of a place or an institution is shorter, or its words are capitalised.
_LOWER_CASE_WORDS, _WORDS = 4, 10
_NAME_OF_TEXT = re.compile(
    r"(?<![a-z])(note|comment|remark|text|narrative|message|feedback|review|complaint|description"
    r"|reason)s?$"
)


def _is_sentence(text: str, named_as_text: bool) -> bool:
    words = text.split()
    if len(words) >= (2 if named_as_text else _WORDS):
        return True
    return sum(word[0].islower() for word in words[1:]) >= _LOWER_CASE_WORDS


def is_free_text(labels: list[Any], name: str) -> bool:
    """Tell whether a column has many distinct values, of which a third or more are sentences."""
    if len(labels) < _FEWEST_TEXTS:
        return False
    snake_case = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    named_as_text = bool(_NAME_OF_TEXT.search(snake_case))
    sample = [str(labels[i]) for i in spread_rows(len(labels), _SAMPLED_TEXTS)]
    return 3 * sum(_is_sentence(text, named_as_text) for text in sample) >= len(sample)


@contextmanager
def advice_on_dates() -> Iterator[None]:
    """Point to the recipe if the column of X that is read in this block holds dates."""
    try:
        yield
    except DatesError as error:
        advice = f"To use the date itself, encode it with skrub.DatetimeEncoder {RECIPE}."
        raise ValueError(f"{error} {advice}") from None
