<?xml version="1.0" encoding="UTF-8"?>
<!-- A SIP core passes on two requests that cannot be read, and then a registration for 1 s, all from one socket. -->
<scenario name="register">
  <send><![CDATA[
MESSAGE sip:mbms@mc.example SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <sip:scscf.ims.example.net>;tag=[pid]
Call-ID: [call_id]
CSeq: 1 MESSAGE
To: <sip:mbms@mc.example>
Max-Forwards: many
Content-Length: [len]

]]></send>
  <recv response="400"/>
  <send><![CDATA[
MESSAGE sip:mbms@mc.example SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <sip:scscf.ims.example.net>;tag=[pid]
Call-ID: [call_id]
CSeq: 2 MESSAGE
To: <sip:mbms@mc.example>
Max-Forwards: 70
Content-Type: application/vnd.3gpp.mcptt-location-info+xml
Content-Encoding: br
Content-Length: [len]

packed
]]></send>
  <recv response="415">
    <action>
      <ereg search_in="hdr" header="Accept-Encoding:" regexp="deflate, gzip" check_it="true" assign_to="encodings"/>
      <log message="[$encodings]"/>
    </action>
  </recv>
  <send><![CDATA[
REGISTER sip:mbms@mc.example SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <sip:scscf.ims.example.net>;tag=[pid]
Call-ID: [call_id]
CSeq: 3 REGISTER
To: <sip:001010000000001@ims.mnc001.mcc001.3gppnetwork.org>
Max-Forwards: 70
Contact: <sip:scscf.ims.example.net>;expires=1
P-Associated-URI: <sip:engine1@ims.example.net>, <tel:+15550100>
Content-Type: message/sip
Content-Length: [len]

REGISTER sip:ims.example.net SIP/2.0
Call-ID: handset
CSeq: 7 REGISTER
Expires: 600000

]]></send>
  <recv response="200"/>
</scenario>
