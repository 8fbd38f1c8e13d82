"""Docstring text that the displays share."""

from coxnn._system.docstrings import documented

_NAME = """
    name : str, optional
        Labels the model's line in the legend, or begins each label if there are several."""
_AX = """
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure."""
_STYLE = """
    **kwargs
        The style of the lines, passed to Matplotlib's ``plot``."""
_OPTIONS = """
    **kwargs
        The ``time_unit``, as in :meth:`plot`, and the style of the lines."""
_RETURNS = """

    Returns
    -------
    Display
        The display, drawn."""
_ATTRIBUTES = """
    figure_ : matplotlib.figure.Figure
        The figure that was drawn on.
    lines_ : list of matplotlib.lines.Line2D
        The lines that were drawn."""

display_doc = documented(
    name=_NAME,
    ax=_AX,
    style_and_returns=_STYLE + _RETURNS,
    drawing_and_returns=_NAME + _AX + _OPTIONS + _RETURNS,
    time_unit="""
    time_unit : str, optional
        Names the unit of time on the axes, such as "days". It converts nothing. By default the
        unit that ``y`` or the model records, if any.""",
    curve_options_and_returns=f"""
    times : array-like of shape (n_times,), optional
        By default the times at which the model's curves step.{_NAME}
    **kwargs
        The ``ax``, the ``time_unit``, the style of the lines, and for survival curves their
        ``labels``.{_RETURNS}""",
    scoring_and_returns=f"""
    **kwargs
        The options of :meth:`from_predictions`, and ``censoring`` and ``conditional_after`` as
        in :func:`~coxnn.metrics.get_scorer`.{_RETURNS}""",
    figure_and_lines=_ATTRIBUTES,
    attributes="""
    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
        The axes that were drawn on."""
    + _ATTRIBUTES,
    panels="""
    ax : array of matplotlib.axes.Axes, optional
        One for each panel. Without time-varying effects or residuals, only the upper ones.""",
    estimator="""
    estimator : fitted estimator, Pipeline or search
        One of coxnn's or scikit-survival's.""",
    estimators="""
    estimator : fitted estimator, Pipeline or search, or a dict of them by name
        Each of coxnn's or scikit-survival's.""",
    observed_y="""
    y : structured array or None
        Outcomes whose nonparametric estimate is drawn for comparison. They may be of other
        rows than the predictions are, such as the whole cohort.""",
    curves="""
    survival : array-like of shape (n_samples, n_times), or a dict of them by name
        Survival curves. With a ``cause``, cumulative incidences.""",
    times="""
    times : array-like of shape (n_times,)
        The times of the curves' values.""",
    horizon="""
    horizon : float
        The time by which the risk is predicted.""",
    thresholds="""
    thresholds : array-like of shape (n_thresholds,), optional
        The risks at which one would act. By default they span the predicted risks.""",
    cause="""
    cause : one of the causes, optional
        The cause to plot. Needed with competing risks.""",
    scores="""
    scores : dict of ndarray of shape (n_times,)
        The score at each time, by the model's name.""",
    examples="""
    Examples
    --------
    >>> from coxnn import CoxCC, CoxGAM, datasets, plotting
    >>> X, y = datasets.make_linear_ph(300, random_state=0, return_X_y=True)""",
)
