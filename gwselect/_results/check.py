"""The result of `check()`: a report, a table and a page of plots."""

import html
import sys
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gwselect._diagnostics.checks import Checks
from gwselect._files.streams import encodable
from gwselect._findings import Finding, worst_first
from gwselect._keyword_hints import explain_missing
from gwselect._plots import Picture, on_figure
from gwselect._results.check_panels import page_of
from gwselect._results.summary import wrapped

# What a report calls each kind of check, if it found nothing.
_PASSED = {
    "curve": "curved effects",
    "interaction": "interactions",
    "outliers": "outliers",
    "autocorrelation": "residual autocorrelation",
    "repeated_sites": "repeated sites",
    "dispersion": "over-dispersion",
    "zeros": "excess zeros",
    "skew": "skew",
    "collinearity": "local collinearity",
    "confounding": "spatial confounding (predictors that resemble an unmeasured spatial variable)",
}


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What else could explain a fit's maps. It prints as a short report, worst finding first.

    Examples
    --------
    >>> from gwselect import gwr, simulate
    >>> data = simulate("gradient", size=20, seed=1).eval("y = y + x2 ** 2 / 4")
    >>> gwr("y ~ x1 + x2", data, ("u", "v")).check()
    Checks of y ~ x1 + x2: 1 finding
    <BLANKLINE>
    1. The effect of x2 is curved: ...
    """

    _checks: Checks

    __getattr__ = explain_missing

    @property
    def _findings(self) -> list[Finding]:
        model = self._checks.model
        own = [*model.design.observations.findings, *model.status_findings()]
        found = [f for f in [*own, *self._checks.findings] if f.flagged or f.passed]
        return worst_first(found)

    def _report(self) -> tuple[str, list[Finding], str]:
        findings = self._findings
        flagged = [each for each in findings if each.flagged]
        count = f"{len(flagged) or 'no'} finding{'s' * (len(flagged) != 1)}"
        formula = " ".join(self._checks.model.design.observations.recipe.formula.split())
        clear = {each.kind for each in findings} - {each.kind for each in flagged}
        passed = "; ".join(name for kind, name in _PASSED.items() if kind in clear)
        last = ["One problem can cause others, so fix the first and check again."] * (
            len(flagged) > 1
        )
        last += [f"No sign of: {passed}."] * bool(passed)
        return f"Checks of {formula}: {count}", flagged, " ".join(last)

    def __repr__(self) -> str:
        title, flagged, passed = self._report()
        blocks = [wrapped("", title)]
        for number, each in enumerate(flagged, 1):
            lines = [wrapped(lead := f"{number}. ", each.evidence)]
            lines += [wrapped(" " * len(lead) + "-> ", each.advice)] * bool(each.advice)
            blocks.append("\n".join(lines))
        blocks += [wrapped("", passed)] * bool(passed)
        return encodable("\n\n".join(blocks), sys.stdout)

    def _repr_html_(self) -> str:
        title, flagged, passed = self._report()
        items = (
            f"<li>{html.escape(each.evidence)}<br><em>{html.escape(each.advice)}</em></li>"
            for each in flagged
        )
        parts = [f"<h4>{html.escape(title)}</h4>", "<ol>", *items, "</ol>"]
        parts.append(f"<p>{html.escape(passed)}</p>")
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each finding, worst first, and then for each check that passed.

        Returns
        -------
        DataFrame
            The ``kind`` of check, any ``term`` that it concerns, its ``pvalue`` (corrected for the
            number of tests of its kind; NaN for a check that is not a test), whether it is
            ``flagged`` as a problem, the ``advice`` and the ``evidence``.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> list(fit.check().to_frame())
        ['kind', 'term', 'pvalue', 'flagged', 'advice', 'evidence']
        """
        names = ["kind", "term", "pvalue", "flagged", "advice", "evidence"]
        rows = [[getattr(each, name) for name in names] for each in self._findings]
        return pd.DataFrame(rows, columns=names).astype({"pvalue": float, "flagged": bool})

    def plot(self, *, ax: Any = None, figsize: Any = None, outline: Any = None) -> Picture:
        """Draw a page of diagnostic plots. The title of one that shows a finding is red.

        Parameters
        ----------
        ax : Figure, or an array of six Axes, optional
        figsize : (width, height), optional
        outline : optional
            Borders for the map of the residuals, as in the fit's `plot`.

        Returns
        -------
        Figure or Axes

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> figure = fit.check().plot()
        """
        from gwselect._plots.diagnostics import draw_page

        flagged = {each.kind for each in self._findings if each.flagged}
        figure = draw_page(page_of(self._checks, flagged), on_figure(ax, figsize), outline)
        return figure if ax is None else ax
