"""Uses the generated package `mcx` as an application server would."""

import io
import json
import sys
from pathlib import Path

from mcx import AuthenticatedClient
from mcx.api.calls import patch_leg, put_call
from mcx.api.groups import list_groups, post_documents
from mcx.api.keys import post_mikey
from mcx.api.sdp import post_offer
from mcx.api.xml import decrypt_xml, encrypt_xml
from mcx.models import CallRequest, Event, EventType, LegRequest
from mcx.types import File

GROUP = "sip:fire@example.org"
USER = "sip:engine@example.org"


def body(content: str | bytes) -> File:
    return File(payload=io.BytesIO(content.encode() if isinstance(content, str) else content))


def main(url: str, host: str) -> None:
    token = Path("api.token").read_text().strip()
    client = AuthenticatedClient(base_url=url, token=token, raise_on_unexpected_status=True)

    key = post_mikey.sync(client=client, body=body(Path("csk.mikey").read_bytes()))
    assert key.user == USER, key

    document = f"<list-service uri='{GROUP}'><list><entry uri='{USER}'/></list></list-service>"
    assert post_documents.sync(client=client, body=body(document)).refused == 0
    assert list_groups.sync(client=client).groups[0].member_count == 1

    hidden = encrypt_xml.sync(key.key_id, client=client, elements="a", body=body("<a>secret</a>"))
    assert "secret" not in hidden, hidden
    assert "secret" in decrypt_xml.sync(key.key_id, client=client, body=body(hidden))

    put_call.sync("c", client=client, body=CallRequest(group=GROUP))
    offer = (
        f"v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\n"
        "m=audio 15004 RTP/SAVP 96\r\na=rtpmap:96 AMR-WB/16000\r\nm=application 15006 udp MCPTT\r\n"
    )
    answer = post_offer.sync("c", "a", client=client, user=USER, body=body(offer))
    assert "m=audio" in answer, answer
    leg = patch_leg.sync("c", "a", client=client, body=LegRequest(priority=7))
    assert leg.user == USER, leg

    stream = client.get_httpx_client().stream("GET", "/v1/events", headers={"Last-Event-ID": "0"})
    with stream as reply:
        for line in reply.iter_lines():
            if line.startswith("data:"):
                event = Event.from_dict(json.loads(line.removeprefix("data:")))
                assert not event.additional_properties, event
                if event.type_ == EventType.GROUP_CHANGED:
                    assert event.group == GROUP
                    return
    sys.exit("the events have ended")


main(*sys.argv[1:])
