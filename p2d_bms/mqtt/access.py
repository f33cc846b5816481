"""How to reach a broker: its address, the login and TLS."""

from __future__ import annotations

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from p2d_bms.errors import InputError
from p2d_bms.text_file import read_text

PASSWORD_VARIABLE = "P2D_BMS_MQTT_PASSWORD"
CREDENTIAL = "mqtt-password"  # its name in a unit's LoadCredential=
_ADDRESS = re.compile(r"(?:(mqtts?)://)?(?:\[([0-9a-fA-F:.]+(?:%\w+)?)]|([\w.-]+))(?::([0-9]{1,5}))?/?")
_PORT, _TLS_PORT = 1883, 8883
_MAX_TEXT_BYTES = 16_000  # MQTT allows 65,535, which must also hold the topics that are made from several texts


@dataclass(frozen=True)
class Access:
    host: str
    port: int
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def address(text: str, wants_tls: bool) -> tuple[str, int, bool]:
    """Return the host, the port and whether to use TLS. An error never repeats the text, which may hold a password."""
    if "@" in text:
        raise InputError(
            "--broker must not hold a user or a password, which anyone on this host could read. "
            "Give --username and --password-file"
        )
    found = _ADDRESS.fullmatch(text)
    if not found or not 0 < int(found[4] or _PORT) <= 65535 or not _is_host(found[2] or found[3]):
        raise InputError("--broker takes HOST:PORT, such as localhost:1883 or [::1]:1883, with a port up to 65535")
    uses_tls = wants_tls or found[1] == "mqtts"
    return found[2] or found[3], int(found[4] or (_TLS_PORT if uses_tls else _PORT)), uses_tls


def _is_host(name: str) -> bool:
    try:
        return bool(name.encode("idna"))
    except UnicodeError:
        return False


def checked_text(name: str, text: str) -> str:
    """Refuse what a packet cannot hold. An error never repeats the text, which may be a password."""
    if re.search("[\0\ud800-\udfff]", text) or len(text.encode()) > _MAX_TEXT_BYTES:
        raise InputError(f"{name} must be UTF-8 text of at most {_MAX_TEXT_BYTES} bytes")
    return text


def password(username: str | None, path: Path | None) -> str | None:
    """Return the password from the given file, or else from systemd's credential, or else from the environment."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if path is None and folder and Path(folder, CREDENTIAL).exists():
        path = Path(folder, CREDENTIAL)
    found = os.environ.get(PASSWORD_VARIABLE) if path is None else read_text(path).rstrip("\r\n")
    if path and (not found or "\n" in found):
        raise InputError(f"{path} must hold the password alone, on one line")
    if found and not username:
        raise InputError(f"there is a password in {path or PASSWORD_VARIABLE}, so give --username too")
    return checked_text(f"the password in {path or PASSWORD_VARIABLE}", found) if found else None


def tls_context(ca_file: Path | None, cert_file: Path | None, key_file: Path | None) -> ssl.SSLContext:
    """Return a context that verifies the broker's certificate and its name."""
    if key_file and not cert_file:
        raise InputError("--key-file needs --cert-file")
    for path in filter(None, (ca_file, cert_file, key_file)):
        read_text(path, "latin-1")  # OpenSSL's errors do not say which file it could not read
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError:
        raise InputError(f"--ca-file: {ca_file} holds no certificate in the PEM format") from None

    def refuse_passphrase() -> NoReturn:
        raise InputError(f"the key in {key_file or cert_file} is encrypted; `openssl pkey` writes a copy that is not")

    try:
        if cert_file:
            context.load_cert_chain(cert_file, key_file, refuse_passphrase)
    except ssl.SSLError:
        raise InputError(
            f"{cert_file} must hold a certificate, and {key_file or 'it or --key-file'} the key that belongs to it, "
            "both in the PEM format"
        ) from None
    return context
