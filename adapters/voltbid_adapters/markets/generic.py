"""A market described wholly by the site file."""

from collections.abc import Mapping
from typing import Any, ClassVar

from voltbid import Market


class Generic(Market):
    """Any market, with every rule from the site file."""

    defaults: ClassVar[Mapping[str, Any]] = {"real_time_curves": False}
    intervals_follow_data = True
