"""A table that names a plugin."""

from typing import Any

from pydantic import ConfigDict

from voltbid.settings import Settings


class PluginChoice(Settings):
    """A plugin's name, then its options, which the plugin itself validates."""

    model_config = ConfigDict(extra="allow")

    name: str
    """The name of the plugin, as ``voltbid plugins`` lists it."""

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})
