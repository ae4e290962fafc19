"""The opc.tcp:// protocol: its keys, joined to its client and server."""

from stirloop.drivers.opcua.settings import OpcUaSettings, OpcUaTag
from stirloop.drivers.server import Bind, ProcessImage, Server
from stirloop.drivers.tags import Point
from stirloop.drivers.transport import Transport


class OpcUaLink(OpcUaSettings):
    """OPC UA, plain, signed or encrypted."""

    def transport(self, points: list[Point[OpcUaTag]]) -> Transport:
        from stirloop.drivers.opcua.client import OpcUaClient

        return OpcUaClient(self, points)

    def server(self, points: list[Point[OpcUaTag]], image: ProcessImage, bind: Bind) -> Server:
        from stirloop.drivers.opcua.server import OpcUaServer

        return OpcUaServer(self.redirected(self.url) if bind.private else self, points, image, bind)
