"""The label formats. A label is in IPv4's ID or IPv6's flow label, and the DSCP tells its kind.

The DSCPs are from the pool for local use. Writing a label keeps the ECN bits. An aggregate has one
label for all its segments.
"""

import math
from typing import Final

TUF_DSCP: Final = 3
CSFQ_DSCP: Final = 7
RTT_DSCP: Final = 11
TUF_PLUS_DSCP: Final = 15

TAG_BITS: Final = 11
MAX_TAG: Final = 2047
MAX_OCTAVE: Final = 31
_TAG_UNIT_BPS: Final = 8000.0  # the paper's one packet of 1000 bytes a second
_LOWEST_TAG_BPS: Final = 7.8125
_MANTISSA_BITS: Final = 10
_MANTISSA_ONE: Final = 1024


def encode_tag(rate_bps: float) -> int:
    """TUF's T(r) (Clerget and Dabbous 1999, 3.3.1), clamped to its 11 bits."""
    if rate_bps <= 0.0:
        return 0
    tag = 64.0 * (math.log2(rate_bps / _TAG_UNIT_BPS) + 10.0)
    if tag >= MAX_TAG:
        return MAX_TAG
    return int(tag) if tag > 0.0 else 0


def decode_tag(tag: int) -> float:
    """The lowest rate that has this tag."""
    return _TAG_UNIT_BPS * math.pow(2.0, min(tag, MAX_TAG) / 64.0 - 10.0)


def octave_of(rate_bps: float) -> int:
    """The least n from 1 to 31 such that this rate's tag is below 64 n."""
    octave = math.frexp(rate_bps / _LOWEST_TAG_BPS)[1]
    return 1 if octave < 1 else octave if octave < MAX_OCTAVE else MAX_OCTAVE


def encode_octave(rate_bps: float) -> int:
    """The five bits of TUF+'s label above its tag. An edge that leaves them 0 gives no octave."""
    return octave_of(rate_bps) << TAG_BITS


def encode_rate(rate_bps: float) -> int:
    """CSFQ's label: bit/s as a float with 6 bits of exponent and 10 of mantissa (within 0.05%)."""
    if rate_bps < 1.0:
        return 0
    fraction, exponent = math.frexp(rate_bps)
    mantissa = int(fraction * 2 * _MANTISSA_ONE + 0.5) - _MANTISSA_ONE
    return min(((exponent - 1) << _MANTISSA_BITS) + mantissa, 0xFFFF)


def decode_rate(label: int) -> float:
    mantissa = _MANTISSA_ONE + (label & (_MANTISSA_ONE - 1))
    return math.ldexp(mantissa, (label >> _MANTISSA_BITS) - _MANTISSA_BITS)


def encode_rtt(rtt_s: float) -> int:
    """Chablis's label: milliseconds. Zero is kept for "unknown"."""
    return min(max(round(rtt_s * 1000.0), 1), 0xFFFF) if rtt_s > 0.0 else 0


def decode_rtt(label: int) -> float:
    return label / 1000.0
