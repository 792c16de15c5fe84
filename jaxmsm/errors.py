"""The errors and warnings that jaxmsm raises on purpose."""


class InputError(ValueError):
    """Bad data, parameters or options. The message names the cause and the remedy."""


class JaxmsmWarning(UserWarning):
    """Base of every warning from this package."""


class ApproximationWarning(JaxmsmWarning):
    """A result rests on the least accurate filter."""


class ConvergenceWarning(JaxmsmWarning):
    """An optimiser stopped short of a maximum."""


class PriceLevelWarning(JaxmsmWarning):
    """The input looks like prices where returns belong."""


class ShortSampleWarning(JaxmsmWarning):
    """The sample is too short to identify the model."""


class ZeroReturnsWarning(JaxmsmWarning):
    """Exact zero returns left the likelihood without an interior maximum."""
