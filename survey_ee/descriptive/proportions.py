"""The result of `proportion`: intervals inside 0 to 1, and NCHS's standard for presenting them."""

from typing import Literal, get_args

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide
from survey_ee._errors import NotEstimableWarning, choose, warn
from survey_ee.inference.estimates import Estimates, PoolingRules
from survey_ee.inference.intervals import clopper_pearson, critical_value, is_at_edge
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.results import pools

ShareInterval = Literal["logit", "korn-graubard", "nchs", "wald"]

_ENDLESS = 1e15  # stands for the effective size of a share with no variance

# Parker and others, National Center for Health Statistics Data Presentation Standards for Proportions.
_LEAST_SIZE = 30
_NARROW, _WIDE, _RELATIVELY_WIDE = 0.05, 0.30, 1.30
_LEAST_DF = 8


class Proportions(Estimates):
    """What `proportion` returns. Its intervals stay between 0 and 1.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
    >>> se.proportion("stype", design).counts.to_dict()
    {'E': 144, 'H': 14, 'M': 25}
    """

    _pooling_rules = PoolingRules(from_pooled_numbers="conf_int summary_frame reliability")

    @property
    def _sizes(self) -> Array:
        """The rows in each estimate's denominator."""
        return np.asarray(self._inference.meaning.sizes)

    @property
    def _shares(self) -> tuple[Array, Array]:
        """The estimates, and the mask of those that are 0 or 1."""
        p = self.params.to_numpy()
        edge = is_at_edge(p)
        return np.where(edge, np.round(p), p), edge

    @property
    def _effective_sizes(self) -> Array:
        """The size of a simple random sample with the same variance; at 0 or 1, the actual size."""
        p, edge = self._shares
        return np.where(edge, self._sizes, divide(p * (1 - p), self.bse.to_numpy() ** 2, _ENDLESS))

    def conf_int(self, alpha: float = 0.05, method: ShareInterval = "logit") -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. The default, 0.05, gives 95% intervals.
        method : {"logit", "korn-graubard", "nchs", "wald"}
            ``"korn-graubard"`` is Clopper and Pearson's interval on the effective sample size, reduced for
            the degrees of freedom. It also stands in for the logit at a proportion that is 0 or 1, if
            only in one completed file. ``"nchs"`` is the same with that size capped at the number of rows,
            and equal to it at 0 or 1.

        Returns
        -------
        DataFrame
            A row for each estimate, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> se.proportion("stype", design).conf_int(method="korn-graubard").loc["H"].round(2).tolist()
        [0.03, 0.16]
        """
        name = choose("method", str(method).lower().replace("_", "-"), get_args(ShareInterval))
        if name == "wald":
            return pd.DataFrame(self._limits(alpha, "identity"), self._labels, [0, 1])
        p, edge = self._shares
        ever = np.asarray(is_at_edge(self._inference.by_file).any(axis=0))  # in any completed file
        if ((p < 0) | (p > 1)).any():
            warn(
                "Negative weights or bias_adjust put a proportion outside 0 to 1. Only method='wald' "
                "covers it.",
                NotEstimableWarning,
            )
        with np.errstate(all="ignore"):
            shrink = (critical_value(alpha, self._sizes - 1) / critical_value(alpha, self.df)) ** 2
            size = self._effective_sizes * shrink
            if name == "nchs":
                size = np.where(edge, self._sizes, np.minimum(size, self._sizes))
            else:  # one light case in some files must not give a narrower interval than no case
                size = np.where(ever, np.minimum(size, self._sizes * shrink), size)
            limits = clopper_pearson(p, size, alpha)
        if name == "logit":
            limits = np.where(ever[:, None], limits, self._limits(alpha, "logit"))
        return pd.DataFrame(np.where(self.bse.isna().to_numpy()[:, None], np.nan, limits), self._labels)

    def summary_frame(
        self, alpha: float = 0.05, method: ShareInterval = "logit", *, details: bool = False
    ) -> pd.DataFrame:
        """The proportions, standard errors and confidence limits.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.
        details : bool
            As in `Estimates.summary_frame`.

        Returns
        -------
        DataFrame
            A row for each proportion.
        """
        return self._frame(self.conf_int(alpha, method), details)

    def reliability(self) -> pd.DataFrame:
        """Whether each proportion may be published, by the National Center for Health Statistics' rule.

        With W the width of the 95% ``"nchs"`` interval, in order: suppress if the effective size is under
        30; present if W is at most 0.05; suppress if W is at least 0.30, or over 1.30 times the proportion;
        else present. What is presented goes to review at 0 or 1, or with under 8 degrees of freedom.

        Returns
        -------
        DataFrame
            ``decision`` is ``"present"``, ``"review"`` or ``"suppress"``, and ``reason`` says why. ``n`` has
            the rows in the denominator.

        References
        ----------
        Parker and others (2017). *National Center for Health Statistics Data Presentation Standards for
        Proportions*.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> se.proportion("stype", design).reliability()["decision"].to_dict()
        {'E': 'present', 'H': 'suppress', 'M': 'present'}
        """
        (p, edge), df = self._shares, self.df.to_numpy()
        low, high = self.conf_int(method="nchs").to_numpy().T
        size, width = np.minimum(self._effective_sizes, self._sizes), high - low
        relative = divide(width, p, np.inf)
        relatively_wide = (width > _NARROW) & (relative > _RELATIVELY_WIDE)
        rules = [
            (size < _LEAST_SIZE, "suppress", f"effective size under {_LEAST_SIZE}"),
            (np.isnan(width), "suppress", "no interval"),
            (width >= _WIDE, "suppress", f"width of {_WIDE:.2f} or more"),
            (relatively_wide, "suppress", f"relative width over {_RELATIVELY_WIDE:.2f}"),
            (edge, "review", "proportion of 0 or 1"),
            (df < _LEAST_DF, "review", f"under {_LEAST_DF} degrees of freedom"),
        ]
        met, decisions, reasons = zip(*rules, strict=True)
        return pd.DataFrame({"estimate": p, "ci_lower": low, "ci_upper": high}, self._labels).assign(
            n=self._sizes,
            effective_n=size,
            df=df,
            width=width,
            relative_width=relative,
            decision=np.select(met, decisions, "present"),
            reason=np.select(met, reasons, ""),
        )


@pools(Proportions)
class PooledProportions(PooledEstimates, Proportions):
    """Pooled shares."""
