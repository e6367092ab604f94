"""Conversions and physical constants."""

import math

CM_PER_MM = 0.1
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# The attenuation of water at 511 keV.
WATER_PER_CM = 0.096
