"""The confidence levels and safety factors. A threshold on a statistic follows from one of them."""

from statistics import NormalDist

# Of an error bound. The promise is 95%, and the rest allows for stopping as soon as it suffices.
CONFIDENCE = 0.99
QUANTILE = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
# The chance that one test objects to a sound model, or to replicas that have mixed.
FALSE_ALARM = 1e-3
# Standard errors at which a difference steers the work, and at which a verdict may rest on it.
LIKELY, SIGNIFICANT = 2.0, 4.0
# Standard errors within which a value may be zero.
WITHIN_NOISE = 3.0
# The degrees of freedom of a noise that is pooled over windows, and then checked on them.
FREEDOM = 60
# A sample is planned to leave this share of the allowed error, so that one more round usually does.
AIM = 0.95
# Rounding units: the error of a few operations, and that of a whole evaluation of a model.
ROUNDING, MODEL_ROUNDING = 4.0, 256.0
# A noise that was seen in a few values may reach this multiple of them.
SEEN_NOISE = 30.0
# A singular value below this share of the largest determines nothing.
SINGULAR = 1e-9
