#!/usr/bin/env python3
"""Records the formats and names of a released `mcx` binary. README.md says when to run it.

Usage: capture.py BINARY FOLDER
"""

import base64
import json
import os
import re
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
import urllib.error
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

Json = Any

# The relay and the clients use HOST, but for one client behind a NAT. The tests put loopback
# addresses of their own in place of these two.
HOST = "127.0.77.1"
NAT = "127.0.77.2"
# With these, no timer changes the floor while it is recorded, or while a test looks at it.
STILL_FLOOR = {
    "end_of_media_ms": 600_000,
    "inactivity_ms": 600_000,
    "max_talk_ms": 0,
    "idle_repeats": 0,
    "granted_repeats": 0,
}
FIRE = "sip:fire@example.org"
GMK, PCK, CSK, SPK, MSCCK = "00000001", "10000001", "20000001", "30000001", "50000001"

# The settings that `mcx init` writes with another value than their default, if they have one.
REQUIRED = {
    "relay": "media.xdp.interface",
    "keyctl": "api.token_file link.socket kms.url oidc.issuer cluster.node",
    "recorder": "",
}
OPTIONAL = {
    "relay": "media.advertise media.pin media.networks link.peer_uid marks.file",
    "keyctl": """api.tls_certificate_file api.tls_key_file link.peer_uid store.key_file store.etcd
        store.etcd_ca_file store.etcd_certificate_file store.etcd_key_file store.etcd_user
        store.etcd_password_file identity.uris identity.kms_files trust.group_managers audit.file
        kms.ca_file kms.kms_uri kms.token_file kms.transport_key_file kms.transport_key_id
        kms.external_domains oidc.ca_file oidc.authorization_endpoint oidc.token_endpoint
        oidc.jwks_uri oidc.client_id oidc.client_secret_file oidc.refresh_token_file oidc.audience
        oidc.user_audience cluster.url cluster.ca_file records.file calls.gateway_stream
        calls.own_streams_between_groups""",
    "recorder": """sidecar.config sidecar.urls sidecar.token_file sidecar.ca_file media.advertise
        media.ports media.network recordings.age_recipients recordings.retention_s recordings.spool
        metrics.listen""",
}


def wait_until(holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError("the binary did not do what the capture waits for")
        time.sleep(0.02)


def write_json(path: Path, value: Json) -> None:
    path.write_text(json.dumps(value, indent=1) + "\n")


def help_texts(binary: str, words: list[str]) -> str:
    """The short help of a command and of all commands below it."""
    text = subprocess.check_output([binary, *words, "-h"], text=True, env={})
    section = text.partition("\nCommands:\n")[2].partition("\n\n")[0]
    names = [name for name in re.findall(r"^  (\S+)", section, re.M) if name != "help"]
    below = [help_texts(binary, [*words, name]) for name in names]
    return "".join([" ".join(["$ mcx", *words]), "\n", text, *below])


def settings(name: str, example: str, floor_defaults: Json) -> Json:
    """Three settings files: every setting, those with a default, and the required ones alone."""
    every = tomllib.loads(re.sub(r"^# ?(?=\[[a-z_.]+\]$|[a-z_]+ = )", "", example, flags=re.M))
    if name == "keyctl":
        # The example leaves some of these out.
        every["floor_server"] = {key: value for key, value in floor_defaults.items() if value is not None}

    def select(table: Json, keep: Callable[[str], bool], prefix: str = "") -> Json:
        kept = {}
        for key, value in table.items():
            if isinstance(value, dict) and prefix + key not in OPTIONAL[name].split():
                if inner := select(value, keep, f"{prefix}{key}."):
                    kept[key] = inner
            elif keep(prefix + key):
                kept[key] = value
        return kept

    required = select(every, lambda key: key in REQUIRED[name].split())
    if name == "keyctl":
        required["store"] = {}
    defaults = select(every, lambda key: key not in OPTIONAL[name].split())
    return {"every": every, "defaults": defaults, "required": required}


def read_frame(connection: socket.socket) -> bytes:
    """The JSON of the next frame, or nothing at the end of the connection."""
    try:
        header = connection.recv(4, socket.MSG_WAITALL)
        return connection.recv(int.from_bytes(header), socket.MSG_WAITALL) if header else b""
    except OSError:
        return b""


def write_frame(connection: socket.socket, body: bytes) -> None:
    connection.sendall(len(body).to_bytes(4) + body)


def connect(path: Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(str(path))
    return connection


class Transcript:
    """Frames as they passed, one a line, each after the name of its sender."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def add(self, sender: str, body: bytes) -> None:
        self.lines.append(f"{sender} {body.decode()}\n")

    def has(self, text: str) -> bool:
        return any(text in line for line in self.lines)

    def requests(self) -> list[Json]:
        frames = [json.loads(line.partition(" ")[2]) for line in self.lines]
        return [frame["request"]["request"] for frame in frames if "request" in frame]

    def put_call(self, name: str) -> Json:
        """The first request that put this call."""
        calls = [request["put_call"] for request in self.requests() if "put_call" in request]
        return next(call for call in calls if call["id"] == name)

    def copy(self, sender: str, source: socket.socket, sink: socket.socket) -> None:
        while body := read_frame(source):
            self.add(sender, body)
            write_frame(sink, body)
            if body.startswith((b'{"listeners"', b'{"call"')):
                byte, descriptors, _, _ = socket.recv_fds(source, 1, 6)
                socket.send_fds(sink, [byte], descriptors)
        sink.shutdown(socket.SHUT_RDWR)

    def tap(self, listener: socket.socket, server: Path, names: list[str]) -> None:
        """Passes one connection on to `server`. `names` are the client's and the server's."""
        client, upstream = listener.accept()[0], connect(server)
        for arguments in [(names[0], client, upstream), (names[1], upstream, client)]:
            threading.Thread(target=self.copy, args=arguments, daemon=True).start()


class Site:
    """The two processes in a temporary folder, with a tap on their link."""

    def __init__(self, binary: str, stack: ExitStack) -> None:
        self.binary = binary
        self.stack = stack
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.link = Transcript()
        (self.folder / "relay.toml").write_text(
            f'media = {{ listen = ["{HOST}"], ports = "4000-9999" }}\n'
            f'link.socket = "relay.sock"\nmetrics.listen = "{HOST}:19464"\nmarks.capacity = 1024\n'
        )
        (self.folder / "keyctl.toml").write_text(
            f'api = {{ listen = "{HOST}:18470", token_file = "api.token" }}\n'
            'link.socket = "tap.sock"\nstore.path = "state"\ncalls.allow_plain_rtp = true\n'
        )
        self.relay = self.start("relay", "--config", "relay.toml")
        wait_until((self.folder / "relay.sock").exists)
        tap = self.listen("tap.sock")
        self.sidecar = self.start("keyctl", "serve")
        self.link.tap(tap, self.folder / "relay.sock", ["sidecar", "relay"])
        wait_until(lambda: self.link.has("end_sync"))

    def start(self, *words: str) -> subprocess.Popen[bytes]:
        process = subprocess.Popen([self.binary, *words], cwd=self.folder, env={"MCX_LOG": "error"})
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def listen(self, name: str) -> socket.socket:
        listener = socket.create_server(str(self.folder / name), family=socket.AF_UNIX)
        listener.settimeout(60)
        return listener

    def api(self, method: str, path: str, body: Json = None, port: int = 18470) -> str:
        token = (self.folder / "api.token").read_text().strip()
        data = None if body is None else json.dumps(body).encode()
        headers = {"Authorization": f"Bearer {token}"}
        request = urllib.request.Request(f"http://{HOST}:{port}{path}", data, headers, method=method)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            return str(opener.open(request).read().decode())
        except urllib.error.HTTPError as error:
            error.add_note(error.read().decode())
            raise

    def put_call(self, name: str, body: Json) -> Json:
        if "floor_control" not in body:
            body["floor_server"] = {**STILL_FLOOR, **body.get("floor_server", {})}
        return json.loads(self.api("PUT", f"/v1/calls/{name}", body))

    def send(self, source: int, to: str, packet: bytes, causes: str, host: str = HOST) -> None:
        """Sends a packet from a client's port, and waits until the link has carried `causes`."""
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as client:
            client.bind((host, source))
            client.sendto(packet, (HOST, int(to.rpartition(":")[2])))
        wait_until(lambda: self.link.has(causes))
        time.sleep(0.2)


def leg(name: str, port: int, **more: Json) -> Json:
    addresses = {"rtp": f"{HOST}:{port}", "floor": f"{HOST}:{port + 2}"}
    return {"user": f"sip:{name}@example.org", **addresses, **more}


def clear_leg(name: str, port: int, **more: Json) -> Json:
    return leg(name, port, srtp="none", floor_key="none", **more)


def floor_message(subtype: int, ssrc: int, fields: bytes = b"") -> bytes:
    """TS 24.380 8.1.2. Subtype 0 is Floor Request, 1 Floor Granted and 4 Floor Release."""
    return struct.pack(">BBHI", 0x80 | subtype, 204, 2 + len(fields) // 4, ssrc) + b"MCPT" + fields


def speech(ssrc: int) -> bytes:
    return struct.pack(">BBHII", 0x80, 96, 1, 320, ssrc) + b"speech"


def put_protected_calls(site: Site) -> None:
    """Every kind of key, and every kind of leg."""
    uses: dict[str, Json] = {
        GMK: {"group": FIRE, "expiry": "2100-01-01T00:00:00Z"},
        "00000002": {"group": FIRE, "activation": "2099-01-01T00:00:00Z"},
        PCK: {},
        CSK: {"user": "sip:engine@example.org"},
        SPK: {},
        MSCCK: {},
    }
    for number, (key, use) in enumerate(uses.items(), 1):
        # With these times, the same keys are in force whenever a test runs.
        body = {"key": f"0{number}" * 16, "rand": "ab" * 16, "activation": "2020-01-01T00:00:00Z"}
        site.api("PUT", f"/v1/keys/{key}", {**body, **use})
    keys = [base64.b64encode(bytes([byte] * 30)).decode() for byte in (1, 2)]
    srtp = {"suite": "AES_CM_128_HMAC_SHA1_80", "receive_key": keys[0], "send_key": keys[1]}
    bearer = {"control": f"{HOST}:15146", "key": MSCCK, "tmgi": "0a0b0c00f110"}
    bearer["announced_rtp"] = "239.1.2.3:5004"
    legs = {
        "engine": leg("engine", 15100, rtcp=f"{HOST}:15105", roc=3, priority=7, nat="latch"),
        "ladder": leg("ladder", 15110, rtcp_mux=True, mki_length=4, listening_to="bearer"),
        "gateway": leg("gateway", 15120, srtp=srtp, nat="strict", allow_unencrypted_srtcp=True),
        "trunk": {"trunk": True, "rtp": f"{HOST}:15130", "floor_key": SPK},
        "bearer": {"rtp": f"{HOST}:15140", "multicast": {"ttl": 7, "bearer": bearer}},
    }
    call = site.put_call("protected", {"group": FIRE, "legs": legs})
    site.api("DELETE", "/v1/keys/00000002")
    site.send(15100, call["rtp"], speech(1) + bytes(27) + b"\x09", "problem")
    site.api("GET", "/v1/calls/protected")
    private = {"initiator": "a", "key_id": PCK}
    legs = {"a": leg("a", 15200), "b": leg("b", 15210, receive_only=True)}
    site.put_call("private", {"private": private, "media": "verified", "legs": legs})
    site.put_call("small", {"media": "opaque", "floor_control": "none", "rtp_port_only": True})


def put_optional_fields(site: Site) -> None:
    """The fields that are left out of a frame unless they are used."""
    rights = ["emergency", "anonymous", "initiator", "may_cancel_queued", "may_revoke"]
    tunnel = {"tunnel": f"{HOST}:15430"}
    phone = {"srtp": "none", "stream": "single", "payload_type": 104, "floor_by": "dtmf"}
    legs = {
        "chief": clear_leg("chief", 15400, alias="chief", source=NAT, **dict.fromkeys(rights, True)),
        "phone": {"rtp": f"{HOST}:15410", **phone},
        "bridge": {"rtp": f"{HOST}:15420", "srtp": "none", "floor_by": "voice"},
        "centre": {"rtp": "239.1.2.4:5004", "multicast": tunnel},
    }
    floor = {"max_talkers": 2, "default_priority": 3, "protect_preemptive_talker": True}
    more = {"codec": "96 AMR-WB/16000 octet-align=1", "multi_talkers": ["sip:chief@example.org"]}
    site.put_call("options", {"group": FIRE, "floor_server": floor, "legs": legs, **more})

    recorder = {"rtp": f"{HOST}:15450", "srtp": "none", "recorder": True}
    site.api("PUT", "/v1/calls/options/legs/recorder", recorder)
    site.api("PUT", "/v1/log", {"filter": "error"})

    session = json.loads(site.api("PUT", "/v1/sessions/driver", clear_leg("driver", 15440)))
    attached = {"session": "driver", "session_identity": "sip:options@example.org"}
    site.api("PUT", "/v1/calls/options/legs/driver", attached)
    accepted = struct.pack(">BBHI4sBBH", 0x82, 204, 3, 7, b"MCPC", 6, 2, 0)
    site.send(15442, session["relay"]["floor"], accepted, '{"event":{"connect')


def cause_floor_events(site: Site) -> None:
    """A call in which every change of the floor happens. It is deleted again."""
    legs = {"a": clear_leg("a", 15300, implicit_request=True), "b": clear_leg("b", 15310)}
    timers = {"inactivity_ms": 1000, "revoke_grace_ms": 100}
    call = site.put_call("brief", {"group": FIRE, "floor_server": timers, "legs": legs})
    site.send(15312, call["floor"], floor_message(0, 2), "denied")
    site.send(15302, call["floor"], floor_message(4, 1), "released")
    site.api("POST", "/v1/calls/brief/floor", {"action": "grant", "leg": "b"})
    site.api("POST", "/v1/calls/brief/floor", {"action": "revoke"})
    wait_until(lambda: site.link.has('"inactivity"'))
    site.api("PUT", "/v1/calls/brief/legs/c", clear_leg("c", 15320))
    site.api("GET", "/v1/calls/brief/legs/c")
    site.api("DELETE", "/v1/calls/brief/legs/c")
    site.api("DELETE", "/v1/calls/brief")


def put_talking_calls(site: Site) -> None:
    """The calls that the handover test goes on with. They are in clear, so that it needs no keys."""
    legs = {
        "talker": clear_leg("talker", 15000),
        "queued": clear_leg("queued", 15010, queueing=True),
        "moved": clear_leg("moved", 15020, rtp=f"{NAT}:15020", trust_keepalives=True),
        "trunk": clear_leg("trunk", 15030, user=None, trunk=True, queueing=True),
    }
    call = site.put_call("incident", {"group": FIRE, "legs": legs})
    site.send(15025, call["rtp"], b"", '{"event":{"learnt"', host=NAT)
    site.send(15002, call["floor"], floor_message(0, 1), "granted")
    site.send(15012, call["floor"], floor_message(0, 2), '"change":"queued"')
    remote_user = b"\x06\x16sip:remote@example.org"
    site.send(15032, call["floor"], floor_message(0, 3, remote_user), "")
    site.send(15000, call["rtp"], speech(1), "")
    site.api("GET", "/v1/calls/incident")

    legs = {
        "talker": clear_leg("talker", 15050),
        "listener": clear_leg("listener", 15060),
        "server": clear_leg("server", 15070, trunk=True, controller=True),
    }
    external = {"floor_control": "external", "follow_grants": True}
    call = site.put_call("external", {"group": FIRE, **external, "legs": legs})
    site.send(15052, call["floor"], floor_message(0, 5), "")
    ssrc_field = struct.pack(">BBIH", 14, 6, 5, 0)
    site.send(15072, call["floor"], floor_message(1, 9, ssrc_field), "")
    site.send(15050, call["rtp"], speech(5), "")
    site.api("GET", "/v1/calls/external")


class ScriptedSidecar:
    """Sends the requests that a real sidecar sends only in a cluster, or after days."""

    def __init__(self, site: Site) -> None:
        self.transcript = site.link
        self.connection = connect(site.folder / "relay.sock")
        self.connection.settimeout(60)
        self.next_id = 1_000_000
        write_frame(self.connection, b'{"hello":{"version":1}}')
        assert read_frame(self.connection).startswith(b'{"hello"')

    def read_until(self, text: bytes) -> None:
        while body := read_frame(self.connection):
            self.transcript.add("relay", body)
            if text in body:
                return
        raise EOFError(f"the relay did not send {text!r}")

    def request(self, request: Json) -> None:
        self.next_id += 1
        frame = {"request": {"id": self.next_id, "request": request}}
        body = json.dumps(frame, separators=(",", ":")).encode()
        self.transcript.add("sidecar", body)
        write_frame(self.connection, body)
        self.read_until(b'{"reply"')


def send_rare_requests(site: Site) -> None:
    sidecar = ScriptedSidecar(site)
    call = site.link.put_call("protected")
    requests = site.link.requests()
    rings = [ring for request in requests if "put_rings" in request for ring in request["put_rings"]]
    chain = next(chain for name, chain in rings if name == f"key:{SPK}")
    chain["keys"][0]["material"]["mikey"]["id"] = "2000ffff"
    chain["keys"][0]["indexes"] = {"first": 2**30, "start": 2**30, "end": 2**30 + 10}
    sidecar.request("export_marks")
    sidecar.request({"put_rings": [["scarce", chain]]})
    sidecar.read_until(b"indexes_low")
    key = json.loads(site.link.lines[-1].partition(" ")[2])["indexes_low"]["key"]
    block = {"first": 2**30, "start": 2**30 + 10, "end": 2**31, "last": True, "shared_end": 2**31}
    sidecar.request({"add_indexes": {"key": key, "block": block}})
    sidecar.request({"delete_ring": {"id": "scarce"}})
    sidecar.request({"serve_until": {"monotonic_ms": 2**50}})
    sidecar.request({"import_marks": [[2**63 + 1, 1001, 7]]})
    sidecar.request("load")
    sidecar.request({"idle_times": {"call": None}})
    # One error of each kind that a request can cause at will.
    sidecar.request({"inspect": {"call": "absent", "legs": None}})
    sidecar.request({"floor": {"call": "private", "command": {"grant": "b"}}})
    taken = {"rtp": 4000, "rtcp": 4001, "floor": 4002}
    sidecar.request({"put_call": {**call, "id": "second", "ports": taken}})
    twin = call["legs"]["engine"]
    sidecar.request({"put_leg": {"call": "protected", "id": "twin", "spec": twin}})
    sidecar.request({"put_rings": [["long", {"keys": [], "withdrawn": [[GMK, "expired"]] * 33}]]})
    # Nobody takes this event, so it goes with the handover.
    sidecar.request({"floor": {"call": "private", "command": {"grant": "a"}}})
    sidecar.connection.close()


def record_handover(site: Site) -> Transcript:
    transcript = Transcript()
    real = (site.folder / "relay.next").rename(site.folder / "real.next")
    with connect(real) as mistaken:
        write_frame(mistaken, b'{"ask":{"version":1,"marks":[0,0]}}')
        refusal = read_frame(mistaken)
    listener = site.listen("relay.next")
    site.start("relay", "--config", "relay.toml", "--upgrade")
    # The new relay first connects only to see whether one is running.
    listener.accept()[0].close()
    transcript.add("clock", str(int(time.monotonic())).encode())
    transcript.tap(listener, real, ["new", "old"])
    wait_until(lambda: transcript.has('"go"'))
    site.relay.wait()
    transcript.add("refusing", refusal)
    return transcript


def record_overflow_and_drain(site: Site) -> None:
    """Overflows the relay's queue of events while it may send none, and then drains it."""
    sidecar = ScriptedSidecar(site)
    sidecar.transcript = Transcript()
    call = site.link.put_call("private")
    for _ in range(4400):
        sidecar.request({"floor": {"call": "private", "command": {"grant": "a"}}})
        sidecar.request({"delete_leg": {"call": "private", "id": "a"}})
        sidecar.request({"put_leg": {"call": "private", "id": "a", "spec": call["legs"]["a"]}})
    sidecar.request("end_sync")
    sidecar.read_until(b'"lost"')
    site.link.lines.append(sidecar.transcript.lines[-1])
    sidecar.request("drain")
    sidecar.request({"put_call": {**call, "id": "late"}})
    site.link.lines += [line for line in sidecar.transcript.lines if '{"event"' not in line][-4:]


def metric_names(text: str) -> str:
    """The types and the series, without their values."""
    lines = [line for line in text.splitlines() if line and not line.startswith("# HELP")]
    names = [line if line.startswith("#") else line.rpartition(" ")[0] for line in lines]
    return "".join(f"{name}\n" for name in sorted(names))


def record_recorder(site: Site, folder: Path) -> None:
    """Its settings, from the example in this source tree, and its metrics."""
    example = (Path(__file__).parents[2] / "configs/recorder.toml").read_text()
    write_json(folder / "recorder-settings.json", settings("recorder", example, None))
    (site.folder / "recorder.toml").write_text(
        f'groups = ["sip:nobody@example.org"]\nmetrics.listen = "{HOST}:19465"\n'
    )
    recorder = site.start("record")

    def is_listening() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((HOST, 19465)) == 0

    wait_until(is_listening)
    text = site.api("GET", "/metrics", port=19465)
    (folder / "recorder-metrics.txt").write_text(metric_names(text))
    recorder.terminate()


def main(binary: str, folder: Path) -> None:
    folder.mkdir()
    (folder / "help.txt").write_text(help_texts(binary, []))
    with ExitStack() as stack:
        site = Site(binary, stack)
        put_protected_calls(site)
        floor_defaults = site.link.put_call("small")["spec"]["floor"]
        subprocess.check_output([binary, "init", site.folder / "examples"])
        for name in ["relay", "keyctl"]:
            example = (site.folder / f"examples/{name}.toml").read_text()
            write_json(folder / f"{name}-settings.json", settings(name, example, floor_defaults))
        put_optional_fields(site)
        cause_floor_events(site)
        for name, port in [("relay", 19464), ("keyctl", 18470)]:
            text = site.api("GET", "/metrics", port=port)
            (folder / f"{name}-metrics.txt").write_text(metric_names(text))
        write_json(folder / "openapi.json", json.loads(site.api("GET", "/openapi.json")))
        record_recorder(site, folder)
        put_talking_calls(site)
        site.sidecar.kill()
        time.sleep(1)
        send_rare_requests(site)
        (folder / "handover.txt").write_text("".join(record_handover(site).lines))
        record_overflow_and_drain(site)
        (folder / "link.txt").write_text("".join(site.link.lines))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(os.path.abspath(sys.argv[1]), Path(sys.argv[2]))
