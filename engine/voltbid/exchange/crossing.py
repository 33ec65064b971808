"""Where a site's curves cross a price that its own trades move."""

from collections.abc import Callable, Mapping

from voltbid.market.curve import Curve

_TOLERANCE_MW = 1e-7


def cross(
    curves: Mapping[str, Curve],
    price_after: Callable[[float], float],
    caps_mw: Mapping[str, float],
) -> tuple[float, dict[str, float]]:
    """The price, and each curve's MW, at which the curves give the total that sets that price.

    ``price_after`` a total must not rise with it. A step that sets the price clears in part.
    ``caps_mw`` is the most that some of the resources can give.
    """

    def given(price: float) -> dict[str, float]:
        mw = {name: curve.mw_at(price) for name, curve in curves.items()}
        return mw | {name: min(mw[name], cap_mw) for name, cap_mw in caps_mw.items()}

    # Curves give less as the total rises, so a guess and its answer lie either side of the truth.
    guess_mw = sum(given(price_after(0.0)).values())
    low_mw, high_mw = sorted((guess_mw, sum(given(price_after(guess_mw)).values())))
    while high_mw - low_mw > _TOLERANCE_MW:
        middle_mw = (low_mw + high_mw) / 2
        if sum(given(price_after(middle_mw)).values()) > middle_mw:
            low_mw = middle_mw
        else:
            high_mw = middle_mw
    least, most = given(price_after(high_mw)), given(price_after(low_mw))
    step_mw = sum(most.values()) - sum(least.values())
    share = min(max((low_mw - sum(least.values())) / step_mw, 0.0), 1.0) if step_mw > 0 else 0.0
    mw = {name: least[name] + share * (most[name] - least[name]) for name in curves}
    return price_after(sum(mw.values())), mw
