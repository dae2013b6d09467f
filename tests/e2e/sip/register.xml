<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Register with a CSK">
  <send retrans="500"><![CDATA[
    REGISTER sip:example.org SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <[user]>;tag=radio
    To: <[user]>
    Call-ID: [call_id]
    CSeq: [sequence] REGISTER
    Contact: <sip:[local_ip]:[local_port]>
    Max-Forwards: 70
    Content-Type: [type]
    Content-Length: [len]

    [file name="body"]
  ]]></send>
  <recv response="200"/>
</scenario>
