"""A site file as the daemon watches it: read again when it is edited, whether or not it is good."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from voltbid.daemon.files.inbox import Stamp, is_quiet, stamp_of
from voltbid.errors import InputError
from voltbid.output import write_files
from voltbid.plugins.site_code import SiteCode
from voltbid.settings import parse_settings
from voltbid.site.file import read_site, read_toml
from voltbid.site.model import PluginChoice, Site

_SITE = "site.toml"


class Version(NamedTuple):
    """A site file and the files of its own plugins, as they read at one time."""

    site: Site
    code: tuple[SiteCode, ...]


class SiteFile:
    def __init__(
        self, path: Path, overrides: Mapping[str, Any] | None = None, site: Site | None = None
    ) -> None:
        self.path = path
        self._overrides = overrides
        self._stamps: dict[Path, Stamp | None] = {}
        self._text = b""
        self.content = self._read(site)
        """What the files now say, or why they cannot be read."""

    @classmethod
    def of(cls, site: Site | Self) -> Self:
        return cls(site.path, site=site) if isinstance(site, Site) else site

    @property
    def site(self) -> Site | None:
        return self.content.site if isinstance(self.content, Version) else None

    def look(self, quiet_s: float) -> None:
        """Read them again if one has changed, and they have since been left alone."""
        stamps = {path: stamp_of(path) for path in self._stamps}
        if stamps != self._stamps and all(
            not s or is_quiet(p, s, quiet_s) for p, s in stamps.items()
        ):
            self.content = self._read()

    def keep(self, folder: Path, version: Version) -> None:
        """Save the files as the last good ones. They may hold secrets, so only the owner reads."""
        if version is self.content:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            code = {f"{each.table}.py": each.source for each in version.code}
            write_files(folder, {_SITE: self._text, **code})

    def last_good(self, folder: Path) -> Version | None:
        with suppress(InputError, OSError):
            site = read_site(self.path, self._overrides, folder / _SITE)
            code = tuple(
                SiteCode(table, path, (folder / f"{table}.py").read_bytes())
                for table, path in site.plugin_files.items()
            )
            return Version(site, code)
        return None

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

    def _read(self, site: Site | None = None) -> Version | InputError:
        self._stamps = {self.path: stamp_of(self.path)}
        # What cannot be read is reported when the site is read, or when its plugins are loaded.
        with suppress(OSError):
            self._text = self.path.read_bytes()
        try:
            site = site or read_site(self.path, self._overrides)
            files = site.plugin_files
        except InputError as error:
            return error
        code = []
        for table, path in files.items():
            self._stamps[path] = stamp_of(path)
            with suppress(OSError):
                code.append(SiteCode(table, path, path.read_bytes()))
        return Version(site, tuple(code))
