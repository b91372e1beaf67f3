"""What a user should know about their data or their fit, as records.

A finding is worded here alone, whether it becomes a warning, a note in the summary or a row of
`check()`. Code that needs its kind or its count reads the record, and never the sentence.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gwselect._arrays import Mask
from gwselect._errors import GWSelectWarning, listing, warn

# The kinds that are faults, worst first. Any other kind is a remark.
_FAULTS = (
    # The data may have been misread, which undermines all the rest.
    *(
        "no_data",
        "remote_place",
        "event",
        "offset",
        "counts",
        "time",
        "distances",
        "groups",
        "data",
    ),
    # There is no sound estimate, in some places at least.
    *("not_converged", "search_not_converged", "too_few_neighbors", "implausible_means"),
    # These can make a false map: a family that does not suit the response, or a missing term.
    *("repeated_sites", "skew", "outliers", "dispersion_outlier", "dispersion", "zeros", "curve"),
    *("interaction", "autocorrelation", "common_shocks", "time_trend", "low_total"),
    # The maps are right, but easy to misread.
    *("stabilized", "collinearity", "confounding"),
)


@dataclass(frozen=True)
class Finding:
    kind: str
    text: str  # "{count}" stands for "count of total", and "{columns}" for their list.
    advice: str = ""
    category: type[GWSelectWarning] = GWSelectWarning
    term: str = ""  # If it is about one term, or one variable.
    count: int = 0  # Of the rows or locations that it concerns.
    total: int = 0
    columns: Mapping[str, int] = field(default_factory=dict)  # With each one's count, or 0.
    pvalue: float = np.nan  # If it rests on a test.
    share: float = 0.0  # Of a slope's variation, or of the residuals', that it explains; if much.
    passed: bool = False  # Whether it only records a check that found nothing.

    @property
    def flagged(self) -> bool:
        return self.kind in _FAULTS and not self.passed

    @property
    def evidence(self) -> str:
        names = (f"{name} ({n:,})" if n else name for name, n in self.columns.items())
        text = self.text.replace("{count}", f"{self.count:,} of {self.total:,}", bool(self.total))
        return text.replace("{columns}", listing(names), bool(self.columns))

    def __str__(self) -> str:
        return f"{self.evidence} {self.advice}".rstrip()


def worst_first(findings: Iterable[Finding]) -> list[Finding]:
    """Put the faults before the remarks and the checks that passed, which keep their order.

    Of the faults that can make a false map, those that explain much come first.
    """

    def rank(finding: Finding) -> tuple[float, ...]:
        if not finding.flagged:
            return (len(_FAULTS),)
        own = _FAULTS.index(finding.kind)
        return _FAULTS.index("skew") if finding.share else own, -finding.share, own

    return sorted(findings, key=rank)


def checked(
    kind: str, failed: bool, text: str, advice: str, pvalue: float = np.nan, term: str = ""
) -> Finding:
    """Record a check, whatever its result; only one that failed has advice."""
    return Finding(kind, text, advice * bool(failed), term=term, pvalue=pvalue, passed=not failed)


def counted(
    kind: str,
    marked: Mask,
    text: str,
    advice: str = "",
    category: type[GWSelectWarning] = GWSelectWarning,
    *,
    term: str = "",
    names: Iterable[str] = (),
) -> list[Finding]:
    """Return a finding about the marked rows, if there are any; `names` label their columns."""
    if not marked.any():
        return []
    table = marked.reshape(len(marked), -1)
    columns = {name: int(n) for name, n in zip(names, table.sum(axis=0), strict=False) if n}
    count = int(table.any(axis=1).sum())
    return [Finding(kind, text, advice, category, term, count, len(table), columns)]


def listed(kind: str, marked: Mask, names: Iterable[str], text: str) -> list[Finding]:
    """Return a finding about the marked columns, if there are any."""
    columns = dict.fromkeys(np.array(names)[marked].tolist(), 0)
    return [Finding(kind, text, columns=columns)] if columns else []


def report(findings: list[Finding]) -> list[Finding]:
    """Warn of each finding, and return them for the summary."""
    for finding in findings:
        warn(str(finding), finding.category, finding)
    return findings


def merged(findings: Iterable[Finding], total: int) -> list[Finding]:
    """Join the findings from the blocks of one job, which had `total` rows, by kind and term."""
    joined: dict[tuple[str, str], Finding] = {}
    for new in findings:
        if (old := joined.get((new.kind, new.term))) is not None:
            columns = Counter(old.columns)
            columns.update(new.columns)
            new = replace(old, count=old.count + new.count, columns=columns)
        joined[new.kind, new.term] = replace(new, total=total * bool(new.total))
    return list(joined.values())
