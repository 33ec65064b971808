"""ERCOT's External Web Services as messages: signed SOAP out, and its replies in."""

import base64
import gzip
import uuid
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, NamedTuple

from cryptography.hazmat.primitives.serialization import Encoding
from lxml import etree
from lxml.builder import ElementMaker
from pydantic import Field
from signxml import algorithms
from signxml.exceptions import SignXMLException
from signxml.signer import XMLSigner
from signxml.verifier import SignatureConfiguration, XMLVerifier

from voltbid import InputError, SitePath
from voltbid.delivery import Call, CertifiedEndpoint, NoAnswerError
from voltbid_adapters.markets.ercot.award_sets import parse_xml, unpacked
from voltbid_adapters.markets.ercot.bid_sets import NAMESPACE, Element

_OASIS = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss"
_PREFIXES = {
    "soap": "http://schemas.xmlsoap.org/soap/envelope/",
    "wsse": f"{_OASIS}-wssecurity-secext-1.0.xsd",
    "wsu": f"{_OASIS}-wssecurity-utility-1.0.xsd",
    "ds": "http://www.w3.org/2000/09/xmldsig#",
}
_SOAP, _WSSE, _, _DS = (ElementMaker(namespace=n, nsmap=_PREFIXES) for n in _PREFIXES.values())
MESSAGE = ElementMaker(namespace=f"{NAMESPACE}/message", nsmap={"msg": f"{NAMESPACE}/message"})
_ID = f"{{{_PREFIXES['wsu']}}}Id"
_X509 = f"{_OASIS}-x509-token-profile-1.0#X509v3"
_ACTION = "/BusinessService/NodalService.serviceagent/HttpEndPoint/"
_COMPRESSED_FROM = 1_000_000
# These say nothing of the bids, and may be mended in time.
_OF_THE_SENDER = ("NOT AUTHORIZED", "INVALID REQUEST")
_ANY_RSA = SignatureConfiguration(
    expect_references=True,
    signature_methods=frozenset(m for m in algorithms.SignatureMethod if m.name.startswith("RSA")),
    digest_algorithms=frozenset(algorithms.DigestAlgorithm),
)


class ErcotOptions(CertifiedEndpoint):
    qse: str = Field(pattern=r"^[^.\s]+$")
    """The scheduling entity's short name, as in the certificate."""
    user_id: str = Field(min_length=1)
    """The employee id in the certificate."""
    digest: Literal["sha1", "sha256", "sha512"] = "sha1"
    """The hash of the signature. ERCOT recommends SHA-1, and lists the others as accepted."""
    reply_certificate: SitePath | None = None
    """The certificate with which ERCOT signs, as a PEM file. Each reply must bear its signature."""


class Reply(NamedTuple):
    is_ok: bool
    errors: str
    at: float
    """When ERCOT received the request, on its own clock if it says."""
    payload: Element


class _Signer(XMLSigner):
    def check_deprecated_methods(self) -> None:
        """ERCOT asks for SHA-1. The signature travels within mutual TLS."""


def exchange(
    call: Call,
    options: ErcotOptions,
    now: float,
    verb: str,
    noun: str,
    content: Element | None = None,
    key: str | None = None,
) -> Reply:
    """One request, with a ``Request`` or a payload. Raises unless ERCOT has judged its content."""
    header = MESSAGE.Header(
        MESSAGE.Verb(verb),
        MESSAGE.Noun(noun),
        MESSAGE.ReplayDetection(MESSAGE.Nonce(uuid.uuid4().hex), MESSAGE.Created(timestamp(now))),
        MESSAGE.Revision("1"),
        MESSAGE.Source(options.qse),
        MESSAGE.UserID(options.user_id),
        MESSAGE.MessageID(key := key or uuid.uuid4().hex),
    )
    message = MESSAGE.RequestMessage(header, *([] if content is None else [_wrapped(content)]))
    operation = "MarketTransactions" if noun == "BidSet" else "MarketInfo"
    headers = {"Content-Type": "text/xml; charset=utf-8", "SOAPAction": f'"{_ACTION}{operation}"'}
    had_changed, writes = call.has_changed, verb != "get"
    signed = _signed(message, options)
    answer = call.request("POST", reads=not writes, content=signed, headers=headers)
    try:
        root = parse_xml("ERCOT's reply", answer.content)
    except InputError:
        call.checked(answer, writes)
        raise OSError(f"The reply is not SOAP. Check url. {call.describe(answer)[:200]}") from None
    if (fault := root.find("{*}Body/{*}Fault")) is not None:
        text = f"ERCOT refused the request: {call.quote(' '.join(map(str, fault.itertext())))}"
        is_ercots = (fault.findtext("faultcode") or "").endswith("Server")
        raise NoAnswerError(text) if writes and is_ercots else call.failure(text)
    call.checked(answer, writes)
    if options.reply_certificate:
        root = _verified(root, options.reply_certificate, key)
    code = (root.findtext(".//{*}Reply/{*}ReplyCode") or "").strip().upper()
    own = root.iterfind("{*}Body/*/{*}Reply/{*}Error")
    errors = call.quote("; ".join(each.text or "" for each in own))
    if code not in ("OK", "ERROR"):
        raise OSError(f"ERCOT failed ({code or 'no ReplyCode'}): {errors}")
    if code == "ERROR" and any(words in errors.upper() for words in _OF_THE_SENDER):
        call.has_changed = had_changed
        raise call.failure(f"ERCOT refused the request: {errors}. Check qse and user_id.")
    stated = root.findtext("{*}Body/*/{*}Reply/{*}Timestamp")
    moment = datetime.fromisoformat(stated.strip()) if stated else None
    at = moment.timestamp() if moment and moment.tzinfo else now
    return Reply(code == "OK", errors, at, unpacked("ERCOT's reply", root))


def timestamp(instant: float) -> str:
    return datetime.fromtimestamp(instant, UTC).isoformat(timespec="seconds")


def _verified(envelope: Element, certificate: Path, key: str) -> Any:
    """An envelope of the signed body alone, which must answer the request with this ``key``."""
    try:
        found: Any = XMLVerifier().verify(
            envelope, x509_cert=certificate.read_text(), expect_config=_ANY_RSA
        )
    except (SignXMLException, ValueError) as error:
        raise OSError(f"The reply is not signed by {certificate} ({error}). Check it.") from None
    for part in (each.signed_xml for each in (found if isinstance(found, list) else [found])):
        if part is not None and part.findtext("*/{*}Header/{*}MessageID") == key:
            return _SOAP.Envelope(part)
    raise OSError("The reply's signature covers no answer to this request.")


def _wrapped(content: Element) -> Any:
    if etree.QName(content).localname == "Request":
        return content
    if len(plain := etree.tostring(content)) >= _COMPRESSED_FROM:
        content = MESSAGE.Compressed(base64.b64encode(gzip.compress(plain)).decode())
    return MESSAGE.Payload(content)


def _signed(message: Element, options: ErcotOptions) -> bytes:
    """The envelope, with the certificate and a signature of the whole body in its header."""
    identity = options.credentials()[1]
    assert identity is not None
    token = _WSSE.BinarySecurityToken(
        base64.b64encode(identity.certificate.public_bytes(Encoding.DER)).decode(),
        {_ID: "certificate"},
        EncodingType=f"{_OASIS}-soap-message-security-1.0#Base64Binary",
        ValueType=_X509,
    )
    security = _WSSE.Security(token, {f"{{{_PREFIXES['soap']}}}mustUnderstand": "1"})
    envelope = _SOAP.Envelope(_SOAP.Header(security), _SOAP.Body(message, {_ID: "body"}))
    reference = _WSSE.SecurityTokenReference(_WSSE.Reference(URI="#certificate", ValueType=_X509))
    signer = _Signer(
        algorithms.SignatureConstructionMethod.detached,
        f"rsa-{options.digest}",
        options.digest,
        algorithms.CanonicalizationMethod.EXCLUSIVE_XML_CANONICALIZATION_1_0,
    )
    security.append(
        signer.sign(
            envelope, key=identity.key, reference_uri="#body", key_info=_DS.KeyInfo(reference)
        )
    )
    return etree.tostring(envelope, xml_declaration=True, encoding="UTF-8")
