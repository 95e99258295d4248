"""A WHIP and WHEP server of aiortc's public parts, on loopback. It decodes what is published, and codes it again."""

import sys

import aioice.ice
from aiohttp import web
from aiortc import RTCConfiguration, RTCPeerConnection, RTCSessionDescription

aioice.ice.get_host_addresses = lambda use_ipv4, use_ipv6: ["127.0.0.1"]
connections, published = [], []


async def post(request):
    if request.headers.get("Authorization") != "Bearer hunter2":
        raise web.HTTPUnauthorized
    connections.append(connection := RTCPeerConnection(RTCConfiguration([])))
    connection.on("track", published.append)
    await connection.setRemoteDescription(RTCSessionDescription(await request.text(), "offer"))
    if request.path == "/whep":
        connection.addTrack(published.pop())
    await connection.setLocalDescription()
    return web.Response(status=201, text=connection.localDescription.sdp, headers={"Location": f"/{len(connections)}"})


async def delete(request):
    await connections[int(request.match_info["number"]) - 1].close()
    print("deleted", flush=True)
    return web.Response()


application = web.Application()
application.add_routes([web.post("/whip", post), web.post("/whep", post), web.delete("/{number}", delete)])
web.run_app(application, host="127.0.0.1", port=int(sys.argv[1]), print=lambda _: print("ready", flush=True))
