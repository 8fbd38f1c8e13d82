"""Showing users' text as it is. Matplotlib reads "$...$" as a formula, and hides "_labels"."""

from typing import Any


def legend_label(*parts: Any) -> str | None:
    """Join the parts that are not None. Escaped, the label also suits a user's own `legend()`."""
    text = ", ".join(str(part) for part in parts if part is not None).replace("$", r"\$")
    return " " * text.startswith("_") + text or None


def draw_legend(ax: Any, **options: Any) -> None:
    """Draw a legend if there are labels, with those of `legend_label` back in their plain form."""
    if not ax.get_legend_handles_labels()[1]:
        return
    for text in ax.legend(**options).get_texts():
        label = text.get_text()
        if label.count("$") == label.count(r"\$"):
            label = label.removeprefix(" ") if label.startswith(" _") else label
            text.set(text=label.replace(r"\$", "$"), parse_math=False)
