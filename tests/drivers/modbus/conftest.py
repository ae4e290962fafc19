import pytest

from tests.drivers.modbus.peers import rtu_peer, tcp_peer


@pytest.fixture
async def tcp():
    async with tcp_peer() as peer:
        yield peer


@pytest.fixture
async def rtu(tmp_path):
    async with rtu_peer(tmp_path) as peer:
        yield peer


@pytest.fixture(params=["tcp", "rtu"])
async def peer(request, tmp_path):
    async with tcp_peer() if request.param == "tcp" else rtu_peer(tmp_path) as peer:
        yield peer
