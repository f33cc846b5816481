"""Whether the model still explains the voltage, and how far SOC can be trusted."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp
from p2d_bms.estimation.soc.measurement import Terms
from p2d_bms.estimation.soc.process import OFFSET, OHMIC, POLARISATION

DISTRUSTED_SOC_STD = 0.25

# The voltage's error is judged against so many of the file's errors, this share of the polarisation, and this much SOC.
_TOLERATED = (1.3, 0.35, 0.01)
_MISFIT_S, _MOST_AT_ONCE = 20.0, 0.14  # no single reading can raise the flag
_WIDENS, _FLAGGED, _STARTS_OVER = 0.3, 2.5, 3.0  # levels of misfit
_PROVES, _UNPROVEN, _PROVEN_SOC = 0.6, 1.2, 0.1  # two more, and how far the model must fit to be proven
_WIDENING = 1.5  # the other states have taken up some of the error already
_TYPICAL_SLOPE = 0.5  # volts for the whole of SOC; on a plateau an error says less than the slope suggests
_RESISTANCE_RANGE, MOST_OFFSET = (0.45, 5.0), 0.06  # a cell or sensor beyond these is not the modelled one
_PULL_SPAN, _PULL_S = 0.3, 86400.0  # over which corrections are added up
_LEAST_PULL, _AGED_PULL = 0.005, 0.25  # the second is the share of the count that ageing could explain
_UPSET_S, _MOST_UPSETS = 1800.0, 3.0
_UPSETS_FLAGGED = 0.97  # one whole upset is flagged for a minute, and a second soon after for twenty
_LASTING_UPSET = 1.2  # flagged for six minutes after its cause has gone
REVISION = 0.35  # what it counts when a distant rival takes over, though nothing was missed


class Trust(NamedTuple):
    misfit: Array = 0.0  # the recent mean of the voltage's error, over what is tolerated
    upsets: Array = 0.0  # how often SOC has had to be given up of late
    pulled: Array = 0.0  # the recent corrections of SOC, added up with their signs
    expected_pull: Array = 0.0  # the variance that the filter expects of that sum
    travel: Array = 0.0  # the SOC that was counted meanwhile
    proven: Array = 0.0  # the SOC that has been travelled with little misfit


def tolerated_v(terms: Terms, soc_variance: Array, way: Array) -> Array:
    """An error of the voltage that has the sign of `way`."""
    errors, share, soc = _TOLERATED
    loaded = share**2 * (terms.polarisation**2 + terms.recent**2)
    return jnp.sqrt((errors * terms.error) ** 2 + loaded + terms.steepness(way) ** 2 * (soc**2 + soc_variance))


def weigh(old: Trust, relative_error: Array, since_s: Array, correction: Array, was: Array, now: Array) -> Trust:
    """Take one voltage's error, and what it did to SOC and to its variance."""
    renewed = jnp.minimum(since_s / _MISFIT_S, _MOST_AT_ONCE)
    return old._replace(
        misfit=old.misfit + renewed * (jnp.clip(relative_error, -10, 10) - old.misfit),
        pulled=old.pulled + correction,
        expected_pull=jnp.maximum(old.expected_pull + jnp.maximum(was - now, 0.0), now),
    )


def _excess_pull(trust: Trust, sigmas: float) -> Array:
    """Corrections that keep one sign show that the count is wrong, however small each is."""
    return jnp.maximum(jnp.abs(trust.pulled) - sigmas * jnp.sqrt(trust.expected_pull + _LEAST_PULL**2), 0.0)


def fade(old: Trust, dt: Array, travel: Array, terms: Terms, learned: Array, current_is_noisy: Array) -> Trust:
    """A learned resistance, offset or capacity beyond its physical range counts as an upset too.

    So does a lesser misfit beside a cliff, where the filter all but ignores the voltage, if the model has never fitted.
    """
    ratio = 1 + learned[OHMIC] + learned[POLARISATION]
    unphysical = ((ratio < _RESISTANCE_RANGE[0]) & ~current_is_noisy) | (ratio > _RESISTANCE_RANGE[1])
    unphysical |= (jnp.abs(learned[OFFSET]) > MOST_OFFSET) | (_excess_pull(old, 3.0) > _AGED_PULL * old.travel)
    unproven = terms.is_beside_cliff() & (old.proven < _PROVEN_SOC) & (jnp.abs(old.misfit) > _UNPROVEN)
    upsets = jnp.minimum(old.upsets, _MOST_UPSETS) * jnp.exp(-dt / _UPSET_S)
    kept = jnp.exp(-travel / _PULL_SPAN - dt / _PULL_S)
    return Trust(
        misfit=old.misfit,
        upsets=jnp.maximum(upsets, _LASTING_UPSET * (unphysical | unproven)),
        pulled=old.pulled * kept,
        expected_pull=old.expected_pull * kept**2,
        travel=old.travel * kept + travel,
        proven=jnp.minimum(old.proven + travel * (jnp.abs(old.misfit) < _PROVES), 1.0),
    )


def must_start_over(trust: Trust) -> Array:
    return jnp.abs(trust.misfit) > _STARTS_OVER


def is_mismatch(trust: Trust) -> Array:
    return (jnp.abs(trust.misfit) > _FLAGGED) | (trust.upsets > _UPSETS_FLAGGED)


def extra_variance(trust: Trust, terms: Terms, soc_variance: Array, slope: Array) -> Array:
    """Of SOC, where the model fits worse than the filter expects."""
    excess_v = (
        _WIDENING * jnp.maximum(jnp.abs(trust.misfit) - _WIDENS, 0.0) * tolerated_v(terms, soc_variance, trust.misfit)
    )
    return (
        jnp.minimum(excess_v / jnp.maximum(slope, _TYPICAL_SLOPE), DISTRUSTED_SOC_STD) ** 2
        + _excess_pull(trust, 2.0) ** 2
    )
