"""Asking a running service as its owner. The token goes only over loopback, or to the member's own key."""

import http.client
import ssl
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from peakshift.errors import InputError, PeerError, shown
from peakshift.fields import Fields
from peakshift.files import parse_json
from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.configuration.tables import ServiceConfig
from peakshift_service.links.addresses import LOOPBACK, Address
from peakshift_service.links.listener import describe
from peakshift_service.links.tls import TlsFiles, base_context, member_label, read_identity
from peakshift_service.web.owner_token import read_token

TIMEOUT_S = 10.0
MAX_ANSWER_BYTES = 1 << 24


@dataclass(frozen=True)
class OwnerApi:
    """A client for one member's API.

    It sends the token only over loopback, or over TLS once the certificate has proved to be that member's. It
    refuses an answer from any other member.
    """

    id: str
    address: Address | None
    https: bool
    token_file: Path
    tls: TlsFiles | None

    @classmethod
    def beside(cls, config: ServiceConfig) -> Self:
        """The API of a service on this machine."""
        address = config.api.listen
        if address is not None:
            address = Address(
                {"0.0.0.0": LOOPBACK, "::": "::1"}.get(address.host, address.host), address.port
            )
        return cls(config.id, address, config.api.https, config.api.token_file, config.tls)

    def get(self, route: str) -> Fields:
        """Raises `PeerError` with the problem in words."""
        if self.address is None:
            raise PeerError("its API has no address")
        if not (self.https or self.address.is_loopback):
            raise PeerError(f"its token would travel to {self.address} in plain text")
        try:
            token = read_token(self.token_file)
            if token is None:
                raise PeerError(f"its owner's token is not in {self.token_file}")
            with closing(self._connection(self.address)) as connection:
                self._connect(connection)
                connection.request("GET", route, headers={"Authorization": f"Bearer {token}"})
                response = connection.getresponse()
                body = response.read(MAX_ANSWER_BYTES)
            if response.status == 401:
                raise PeerError(f"{self.address} does not accept the token in {self.token_file}")
            if response.status != 200:
                text = body.decode(errors="replace").strip()
                raise PeerError(f"{self.address} answers {response.status}: {shown(text, 120)}")
            answer = Fields(parse_json(body, str(self.address)), str(self.address))
            if (found := answer.text("id", COORDINATOR)) != self.id:
                raise PeerError(f"{member_label(found)} answers at {self.address}")
        except InputError as error:
            raise PeerError(f"{error.where}: {error.problem}") from None
        except (OSError, http.client.HTTPException) as error:
            raise PeerError(f"{self.address}: {describe(error)}") from None
        return answer

    def _connection(self, address: Address) -> http.client.HTTPConnection:
        if not self.https:
            return http.client.HTTPConnection(address.host, address.port, timeout=TIMEOUT_S)
        if self.tls is None:
            raise PeerError("its file has no [tls] to check its certificate with")
        context = base_context()
        for path in (self.tls.authority, self.tls.revoked):
            try:
                context.load_verify_locations(path)
            except OSError:
                raise PeerError(f"{path} is missing or damaged") from None
        return http.client.HTTPSConnection(address.host, address.port, timeout=TIMEOUT_S, context=context)

    def _connect(self, connection: http.client.HTTPConnection) -> None:
        connection.connect()
        if isinstance(connection.sock, ssl.SSLSocket):
            holder = read_identity(connection.sock.getpeercert()).id
            if holder != self.id:
                raise PeerError(f"the certificate at {self.address} is that of {member_label(holder)}")
