"""The size of a fault, in words."""

from bayesgof.checks.departures import Departure

SMALL = 1.1  # a hazard that is off by less than this factor seldom matters
_ROUGH = 4  # one Newton step overshoots a fault this large


def off_by(departure: Departure) -> str:
    """To follow "the hazard is off by"."""
    if departure.factor > _ROUGH:
        return "a large factor"
    words = f"a factor of up to about {departure.factor:.3g}"
    if departure.factor < SMALL:
        words += ", which is too small to matter for most purposes"
    return words
