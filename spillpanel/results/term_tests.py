"""What ``wald_test_terms()`` returns."""

import pandas as pd


class TermTests(pd.DataFrame):
    """A frame that also answers to statsmodels' two names for it."""

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self)

    def summary_frame(self) -> pd.DataFrame:
        return self.table
