"""A market described wholly by the site file."""

from voltbid import Market


class Generic(Market):
    """Any market, with every rule from the site file."""

    intervals_follow_data = True
