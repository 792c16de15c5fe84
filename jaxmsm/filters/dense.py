"""The naive filter, with one D^k by D^k matrix. Exact; for checks and baselines."""

from jaxmsm.filters.exact import ExactFilter


class DenseFilter(ExactFilter):
    name = "dense"
    max_size = 2**24

    @property
    def factor_sizes(self) -> tuple[int, ...]:
        return (self.k,)
