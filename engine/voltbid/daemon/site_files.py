"""A site file as the daemon watches it: read again when it is edited, whether or not it is good."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from voltbid.daemon.files.arrivals import is_quiet, stamp_of
from voltbid.errors import InputError
from voltbid.settings import parse_settings
from voltbid.site.file import read_site, read_toml
from voltbid.site.model import Site
from voltbid.site.plugin_choice import PluginChoice


class SiteFile:
    def __init__(
        self, path: Path, overrides: Mapping[str, Any] | None = None, site: Site | None = None
    ) -> None:
        self.path = path
        self._overrides = overrides
        self._stamp = stamp_of(path)
        self.content: Site | InputError = site or self._read()
        """What the file now says, or why it cannot be read."""

    @classmethod
    def of(cls, site: Site | Self) -> Self:
        return cls(site.path, site=site) if isinstance(site, Site) else site

    @property
    def site(self) -> Site | None:
        return self.content if isinstance(self.content, Site) else None

    def look(self, quiet_s: float) -> None:
        """Read it again if it has changed, and has since been left alone."""
        stamp = stamp_of(self.path)
        if stamp != self._stamp and (stamp is None or is_quiet(self.path, stamp, quiet_s)):
            self._stamp, content = stamp, self._read()
            if content != self.content:
                self.content = content

    def salvage(self) -> tuple[str, list[PluginChoice]]:
        """The site's name and alert channels, as far as even a broken file shows them."""
        if site := self.site:
            return site.name, list(site.daemon.alerts)
        name, channels = self.path.stem, []
        with suppress(InputError, LookupError, TypeError):
            tables = read_toml(self.path)
            name = str(tables.get("name", name))
            for table in tables["daemon"]["alerts"]:
                channels.append(parse_settings(PluginChoice, table, str(self.path)))
        return name, channels

    def _read(self) -> Site | InputError:
        try:
            return read_site(self.path, self._overrides)
        except InputError as error:
            return error
