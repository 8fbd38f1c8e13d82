"""What `evaluate` returns."""

from typing import Any

import pandas as pd

from coxnn._inputs.wording import format_time, format_value
from coxnn._system.extras import import_extra
from coxnn._system.files import write_bytes
from coxnn.validation._page import Page
from coxnn.validation._panels import Facts, Panel
from coxnn.validation._verdict import verdicts

_TITLE = "Model validation"


class Report:
    """The result of :func:`coxnn.evaluate`. A notebook shows it as its page.

    The page, and the printed text, open with a verdict in plain sentences.

    Parameters
    ----------
    table, at_risk : DataFrame
        See the attributes. Reports are made by :func:`coxnn.evaluate`.
    panels, facts : object
        The plots, and the description of the cohort. Their types are internal.

    Attributes
    ----------
    table : DataFrame
        A row for each ``horizon``, ``metric`` and ``model``, with its ``estimate`` and the
        interval from ``low`` to ``high``. Where ``versus`` names a second model, the row is the
        first minus the second. ``note`` says why an estimate is missing or unreliable. With
        competing risks there is a column ``cause``.
    at_risk : DataFrame
        For each horizon: the numbers at risk, with an event and censored, the observed risk, and
        whether the data supports that horizon.

    See Also
    --------
    coxnn.evaluate : Makes a report.

    Examples
    --------
    >>> from coxnn import CoxGAM, datasets, evaluate
    >>> X, y = datasets.make_linear_ph(600, random_state=0, return_X_y=True)
    >>> report = evaluate(CoxGAM().fit(X[:300], y[:300]), X[300:], y[300:], horizons=[5, 10])
    >>> report.at_risk["supported"].tolist()
    [True, True]
    """

    def __init__(
        self, table: pd.DataFrame, at_risk: pd.DataFrame, panels: list[Panel], facts: Facts
    ) -> None:
        self.table, self.at_risk, self._panels, self._facts = table, at_risk, panels, facts

    def plot(self, *, time_unit: str = "") -> Any:
        """Draw calibration and decision curves at each horizon, and the scores over time.

        It needs the ``plot`` extra.

        Parameters
        ----------
        time_unit : str, optional
            As in :meth:`to_html`.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.
        """
        if not self._panels:
            raise ValueError(f"No horizon could be evaluated. {self.at_risk['note'].iloc[0]}")
        pyplot, n_rows = import_extra("matplotlib.pyplot", "plot"), len(self._panels) // 2
        figure, axes = pyplot.subplots(
            n_rows, 2, figsize=(9, 3 * n_rows + 0.5), layout="constrained"
        )
        for panel, ax in zip(self._panels, axes.flat, strict=True):
            panel.draw(ax, self._facts, time_unit or self._facts.unit)
            title = panel.title + ("" if panel.cause is None else f", cause {panel.cause}")
            ax.set_title(title, parse_math=False)
            if ax.get_legend_handles_labels()[1]:
                ax.legend(fontsize="small")
        colours = self._facts.colours
        handles = [pyplot.Line2D([], [], color=colour) for colour in colours.values()]
        legend = figure.legend(handles, ["-"] * len(colours), loc="outside upper center", ncols=4)
        # Matplotlib would take a name's "$" for a formula, and might hide one that begins with "_".
        for text, name in zip(legend.get_texts(), colours, strict=True):
            text.set(text=name, parse_math=False)
        return figure

    def to_html(self, path: Any = None, *, title: str = _TITLE, time_unit: str = "") -> str | None:
        """Write one page that needs no network, no script and no knowledge of this package.

        Its pictures need the ``plot`` extra.

        Parameters
        ----------
        path : str or path, optional
            Where to write the page.
        title : str, default="Model validation"
            The heading.
        time_unit : str, optional
            Written after each time and on the axes, such as "days". It converts nothing. By
            default the unit that ``y`` or a model records, if any.

        Returns
        -------
        str or None
            The page, if there is no ``path``.
        """
        page = Page(self, time_unit).document(title)
        if path is None:
            return page
        write_bytes(path, page.encode(errors="xmlcharrefreplace"))
        return None

    def _repr_html_(self) -> str:
        return Page(self).body(_TITLE)

    def __repr__(self) -> str:
        rows = self.table[self.table["versus"] == ""]
        cells = rows.apply("{0.estimate:.3f} ({0.low:.3f} to {0.high:.3f})".format, axis=1)
        keys = [key for key in ("cause", "horizon", "metric") if key in rows]
        wide = rows.assign(cell=cells.where(rows["estimate"].notna(), "not estimated")).pivot_table(
            "cell", keys, "model", aggfunc="first", sort=False, fill_value=""
        )
        noted = rows[rows["note"] != ""].drop_duplicates(["horizon", "note"])
        unit = self._facts.unit
        notes = [f"At {format_time(row.horizon, unit)}: {row.note}" for row in noted.itertuples()]
        opening = []
        for each in verdicts(self.table, self.at_risk, self._facts, unit):
            opening += [each.headline + each.detail, *(f"- {point}" for point in each.points), ""]
        wide = wide.rename(index=format_value, level="horizon")
        return "\n".join([*opening, wide.to_string(), *notes])
