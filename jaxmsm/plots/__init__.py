"""Pictures and reports. Everything here takes finished tables, and computes no statistics."""

from jaxmsm.plots.canvas import picture_format
from jaxmsm.plots.checks import diagnostics
from jaxmsm.plots.comparisons import contest, selection
from jaxmsm.plots.parameters import posterior
from jaxmsm.plots.portfolios import portfolio
from jaxmsm.plots.report import Page, write_report
from jaxmsm.plots.series import overview, simulation
