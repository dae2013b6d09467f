<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Call a group, or offer again">
  <send retrans="500"><![CDATA[
    INVITE [target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <[user]>;tag=radio
    To: [to]
    Call-ID: [call_id]
    CSeq: [sequence] INVITE
    Contact: <sip:[local_ip]:[local_port]>
    Max-Forwards: 70
    Content-Type: [type]
    Content-Length: [len]

    [file name="body"]
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <[user]>;tag=radio
    [last_To:]
    Call-ID: [call_id]
    CSeq: [sequence] ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
</scenario>
