"""`p2d-bms keys`"""

from __future__ import annotations

from argparse import Namespace

from p2d_bms.cli import display
from p2d_bms.daemon.security import make_keys


def run(arguments: Namespace) -> None:
    public, secret = map(str, make_keys(arguments.name))
    facts = [("Public key, for the other side", public), ("Secret key, to keep", secret)]
    display.print_result(arguments.json, {"public_key": public, "secret_key": secret}, facts)
