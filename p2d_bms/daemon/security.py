"""Who may reach the daemon: this host alone, or the holders of listed CURVE keys."""

from __future__ import annotations

import ipaddress
import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.auth import certs
from zmq.utils import z85

from p2d_bms.errors import InputError

log = logging.getLogger(__name__)


def is_loopback(host: str) -> bool:
    try:
        return host in ("localhost", "lo") or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def is_local(endpoint: str) -> bool:
    address = re.fullmatch(r"tcp://(.*):[\w*]+", endpoint)
    return endpoint.startswith("ipc://") or bool(address and is_loopback(address[1]))


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Write a public and a secret key file, in ZeroMQ's own certificate format."""
    public, secret = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    if public.exists() or secret.exists():
        raise InputError(f"{secret if secret.exists() else public} exists already; choose another name")
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        os.close(os.open(secret, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))  # never readable by others
        certs.create_certificates(stem.parent, stem.name)
    except OSError as error:
        raise InputError(f"cannot write {secret}: {error.strerror}") from None
    return public, secret


def _load(path: Path, option: str, *, need_secret: bool = False) -> tuple[bytes, bytes]:
    try:
        public, secret = certs.load_certificate(path)
        if any(len(z85.decode(key)) != 32 for key in (public, secret) if key):
            raise ValueError
    except OSError:
        raise InputError(f"{option}: cannot read {path}") from None
    except (ValueError, KeyError, IndexError):
        raise InputError(f"{option}: {path} is not a key file; `p2d-bms keys` makes them") from None
    if need_secret and not secret:
        raise InputError(f"{option}: {path} holds no secret key; give the .key_secret file")
    return public, secret or b""


@dataclass(frozen=True)
class ServerKeys:
    secret: bytes
    allowed: frozenset[bytes]

    def callback(self, domain: str, key: bytes) -> bool:
        """Say whether a client's key is allowed. ZeroMQ's authenticator calls this for each client."""
        if key not in self.allowed:
            log.warning("refused a client whose key is not allowed: %s", key.decode())
        return key in self.allowed


def server_keys(secret_key: Path | None, allowed_clients: Sequence[Path]) -> ServerKeys | None:
    if not secret_key and not allowed_clients:
        return None
    if not secret_key or not allowed_clients:
        raise InputError("CURVE needs both --secret-key and --allowed-clients; `p2d-bms keys` makes the files")
    files = [file for path in allowed_clients for file in (sorted(path.glob("*.key")) if path.is_dir() else [path])]
    if not files:
        raise InputError("--allowed-clients holds no .key file, so no client could connect")
    allowed = frozenset(_load(file, "--allowed-clients")[0] for file in files)
    return ServerKeys(_load(secret_key, "--secret-key", need_secret=True)[1], allowed)


@dataclass(frozen=True)
class ClientKeys:
    public: bytes
    secret: bytes
    server: bytes

    def apply(self, socket: zmq.Socket[bytes]) -> None:
        socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self.public, self.secret, self.server


def client_keys(secret_key: Path | None, server_key: Path | None) -> ClientKeys | None:
    if not secret_key and not server_key:
        return None
    if not secret_key or not server_key:
        raise InputError("CURVE needs both --secret-key (the client's own) and --server-key (the daemon's public key)")
    return ClientKeys(*_load(secret_key, "--secret-key", need_secret=True), _load(server_key, "--server-key")[0])
