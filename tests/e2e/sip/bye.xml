<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Hang up">
  <send retrans="500"><![CDATA[
    BYE [target] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <[user]>;tag=radio
    To: [to]
    Call-ID: [call_id]
    CSeq: [sequence] BYE
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
