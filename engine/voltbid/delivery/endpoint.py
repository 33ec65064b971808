"""A service's address and credentials as settings. The secrets are in files or the environment."""

import ipaddress
import os
import ssl
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from pydantic import model_validator

from voltbid.settings import Settings
from voltbid.site.fields import Positive, SitePath

_NOTICE = timedelta(days=30)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Identity(NamedTuple):
    """A client certificate and its key, as their files now read."""

    path: Path
    """The certificate's file."""
    certificate: x509.Certificate
    """The first certificate in it."""
    key: Any
    """The private key."""

    def lapse(self, within: timedelta = _NOTICE) -> str | None:
        """Why the certificate is not valid now, or will not be ``within`` this time."""
        now, name = datetime.now(UTC), f"The certificate {self.path}"
        start, end = self.certificate.not_valid_before_utc, self.certificate.not_valid_after_utc
        if now < start:
            return f"{name} is not valid until {start:%F %R} UTC. Check this machine's clock."
        if now + within > end:
            return f"{name} {'expired' if now > end else 'expires'} on {end:%F %R} UTC. Renew it."
        return None


class Address(Settings):
    url: str | None = None
    """The address of the service. It has no default."""
    url_env: str | None = None
    """An environment variable that holds the URL, to keep its secret out of the site file."""
    timeout_s: Positive = 10.0
    """How long to wait for an answer, in seconds."""

    @property
    def address(self) -> str:
        return self.url or os.environ.get(self.url_env or "", "")

    @property
    def shown_address(self) -> str:
        """For messages, which must not show one that is kept in the environment."""
        return self.url or f"${self.url_env}"

    @model_validator(mode="after")
    def _name_one_address(self) -> Self:
        if (self.url is None) == (self.url_env is None):
            raise ValueError("give either url or url_env. No address has a default.")
        parts = urlsplit(self.address)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            holder = f"the environment variable {self.url_env}" if self.url_env else "url"
            raise ValueError(f"set {holder} to an address that starts with https:// or http://.")
        return self


class Endpoint(Address):
    """The options of a delivery over TLS. A key that ends in ``_env`` names a secret's variable."""

    authority: SitePath | None = None
    """The certificates to trust, in place of the system's."""

    def secret(self, key: str) -> str:
        """What the variable that the option ``key`` names holds, or nothing if it names none."""
        return os.environ.get(getattr(self, key, None) or "", "").strip()

    def secrets(self) -> dict[str, str]:
        """Each secret, by its option without ``_env``."""
        keys = (key for key, name in self if key.endswith("_env") and name)
        return {key.removesuffix("_env"): self.secret(key) for key in keys}

    def certificate_files(self) -> tuple[Path, Path] | None:
        """The files of the client certificate and of its key, if there is one."""
        return None

    def credentials(self) -> tuple[ssl.SSLContext, Identity | None]:
        """As the files now read, so that a renewed certificate needs no restart."""
        files = self.certificate_files()
        try:
            paths = filter(None, (self.authority, *(files or ())))
            contents = (*(path.read_bytes() for path in paths), os.environ.get("SSL_CERT_FILE"))
            return _load(self.authority, files, self.secret("key_password_env"), contents)
        except (OSError, ValueError) as error:
            raise ValueError(f"a certificate cannot be used: {error}") from None

    @model_validator(mode="before")
    @classmethod
    def _refuse_pasted_keys(cls, given: Any) -> Any:
        """Before any other check can quote one."""
        if "PRIVATE KEY-----" in str(given):
            raise ValueError("a private key is in the site file. Put it in a file, and name that.")
        return given

    @model_validator(mode="after")
    def _keep_secrets_safe(self) -> Self:
        for key, secret in self.secrets().items():
            if not (secret and secret.isprintable() and (secret.isascii() or key != "token")):
                name, what = getattr(self, f"{key}_env"), key.replace("_", " ")
                raise ValueError(f"set the environment variable {name} to the {what}.")
        for parts in map(urlsplit, (self.address, getattr(self, "token_url", self.address))):
            if parts.username or parts.password:
                raise ValueError("an address holds a user name. Give credentials their own keys.")
            is_local = is_loopback(parts.hostname or "") and not self.certificate_files()
            if parts.scheme != "https" and not (parts.scheme == "http" and is_local):
                raise ValueError("use an https:// address. Plain http is only for this machine.")
        self.credentials()
        return self


class CertifiedEndpoint(Endpoint):
    """For a service that knows its clients by their certificates."""

    certificate: SitePath
    """The client certificate, as a PEM file, followed by any intermediate ones."""
    key: SitePath
    """The certificate's private key, as a PEM file."""
    key_password_env: str | None = None
    """An environment variable that holds the key's password, if it has one."""

    def certificate_files(self) -> tuple[Path, Path]:
        """The files of the client certificate and of its key."""
        return self.certificate, self.key


class OAuthEndpoint(Endpoint):
    """For a service whose bearer tokens come from an OAuth 2 server."""

    token_url: str
    """The address that issues tokens. It has no default."""
    client_id: str
    """The name of the API client."""
    client_secret_env: str
    """An environment variable that holds the client's secret."""

    def grant(self) -> dict[str, str]:
        """The form with which to ask for a token."""
        return {"grant_type": "client_credentials"}


@lru_cache(maxsize=256)
def _load(
    authority: Path | None, files: tuple[Path, Path] | None, password: str, contents: object
) -> tuple[ssl.SSLContext, Identity | None]:
    """``contents`` only tells the cache of a change. Loading takes longer than a whole request."""
    context = ssl.create_default_context(cafile=authority)
    if files is None:
        return context, None
    path, key_path = files
    try:
        certificate = x509.load_pem_x509_certificate(path.read_bytes())
    except ValueError:
        raise ValueError(
            f"{path} holds no PEM certificate. Convert a .pfx or .p12 with `openssl pkcs12`."
        ) from None
    try:
        key = load_pem_private_key(key_path.read_bytes(), password.encode() or None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise ValueError(
            f"{key_path} is not a PEM key, or its password is missing, wrong or not needed."
        ) from None
    if key.public_key() != certificate.public_key():
        raise ValueError(f"the key in {key_path} does not match {path}. Give that one's own key.")
    context.load_cert_chain(path, key_path, password)
    return context, Identity(path, certificate, key)
