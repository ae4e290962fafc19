"""The OPC UA server behind `stirloop serve`."""

# mypy: allow-subclassing-any

import asyncio
import secrets
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import asyncua
from asyncua import ua
from asyncua.crypto.security_policies import SECURITY_POLICY_TYPE_MAP
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession

from stirloop.base.errors import InputError
from stirloop.drivers.opcua import pki
from stirloop.drivers.opcua.access_control import AccessControl
from stirloop.drivers.opcua.address_space import PlantNodes
from stirloop.drivers.opcua.endpoints import POLICIES
from stirloop.drivers.opcua.listener import Listener
from stirloop.drivers.opcua.settings import OpcUaSettings, OpcUaTag
from stirloop.drivers.opcua.standard_nodes import add_standard_nodes
from stirloop.drivers.opcua.statuses import explain
from stirloop.drivers.server import LOOPBACK, Bind, ProcessImage, Server
from stirloop.drivers.tags import Point

_PRODUCT_URI = "urn:stirloop"
_EVERY_INTERFACE = {"0.0.0.0": LOOPBACK, "::": "::1", "": LOOPBACK}


class OpcUaServer(Server):
    def __init__(
        self, link: OpcUaSettings, points: list[Point[OpcUaTag]], image: ProcessImage, bind: Bind
    ) -> None:
        self.url = link.url
        self._host = bind.host
        self._port = 0 if bind.private else link.host_and_port[1]
        self._access = AccessControl(link)
        identity = self._access.identity
        self._uri = pki.application_uri(identity.certificate) if identity else _PRODUCT_URI
        self._nodes = PlantNodes(points, image, self._uri)
        self._listener: Listener | None = None

    async def start(self) -> None:
        self._listener = listener = self._listener or await self._build()
        if listener.is_open:
            return
        try:
            self._port = await listener.open(self._host, self._port)
        except OSError as error:
            cause = explain(error, 0)
            message = f"cannot listen on {self._host} at port {self._port}: {cause}"
            raise InputError(message, "url") from None
        host = _EVERY_INTERFACE.get(self._host, self._host)
        place = f"[{host}]:{self._port}" if ":" in host else f"{host}:{self._port}"
        self.url = urlsplit(self.url)._replace(netloc=place).geturl()

    async def stop(self) -> None:
        if self._listener:
            await self._listener.close()

    async def close(self) -> None:
        await self.stop()
        listener, self._listener = self._listener, None
        if listener:
            await listener.core.stop()

    async def refresh(self) -> None:
        if self._listener and self._listener.is_open:
            await self._nodes.publish(self._listener.core)

    async def _build(self) -> Listener:
        access = self._access
        core = _Core(self._nodes, access)
        library = asyncua.Server(core)
        library.name = library.manufacturer_name = "stirloop"
        library.product_uri = _PRODUCT_URI
        library.application_type = ua.ApplicationType.Server
        await library.init()
        await library.set_application_uri(self._uri)
        await library.set_build_info(
            _PRODUCT_URI, "stirloop", "stirloop", version("stirloop"), "0", datetime.now(UTC)
        )
        library.set_endpoint(self.url)  # each client is told the host and port that it used
        library.set_identity_tokens([access.token])
        library.set_security_policy(
            [
                kind
                for kind, (policy, mode, _) in SECURITY_POLICY_TYPE_MAP.items()
                if mode == access.mode and policy.URI in POLICIES
            ]
        )
        library.disable_clock()
        # The library's start(), less its listener, which could not be opened a second time.
        await library._setup_server_nodes()
        await core.start()
        await self._nodes.create(core)
        return Listener(core, library._policies, access)


class _Core(InternalServer):
    def __init__(self, nodes: PlantNodes, access: AccessControl) -> None:
        super().__init__(access)
        self.nodes, self.access = nodes, access
        self.allow_remote_admin = False
        if access.identity:
            self.certificate, self.private_key = access.identity

    async def load_standard_address_space(self, shelf_file: Path | None = None) -> None:
        await asyncio.to_thread(add_standard_nodes, self.node_mgt_service)

    def create_session(self, name: str, *_: Any, **__: Any) -> InternalSession:
        return _ClientSession(self, name)


class _ClientSession(InternalSession):
    def __init__(self, core: _Core, name: str) -> None:
        super().__init__(core, core.aspace, core.subscription_service, name)
        self._core = core
        # The library's tokens count up, so one client could name another's session.
        self.auth_token = ua.NodeId(secrets.token_bytes(32))
        self.external = True
        core.register_external_session(self)

    def activate_session(
        self, params: ua.ActivateSessionParameters, peer_certificate: bytes | None
    ) -> ua.ActivateSessionResult:
        self._core.access.check_token(params.UserIdentityToken)
        return super().activate_session(params, peer_certificate)

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        await self._core.nodes.begin_request(params.NodesToRead)
        return list(self._core.attribute_service.read(params))

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        await self._core.nodes.begin_request(params.NodesToWrite)
        return self._core.nodes.write(params.NodesToWrite)
