# The server's side, run with "msfmcx serve". docs/reference/msfmcx.md explains every key.
role: server
identity: sip:mbms@mc.example.net       # The SIP identity from which broadcasts are announced.
plmn: 001-01
admin: {listen: 127.0.0.1:9866}

sip:
  listen: [tcp://192.0.2.10:5060, udp://192.0.2.10:5060]
  proxy: tcp://192.0.2.5:5060           # The SIP core. It reaches the users that have no contact.
  trusted: [192.0.2.5]                  # Only these hosts may assert a user's identity.

mb2:
  origin_host: as1.example.net          # No other process may use this Diameter name.
  origin_realm: example.net
  connect: [tcp://192.0.2.1:3868]       # The gateway's msfc, and its standbys if it has any.

media:
  address: 192.0.2.10                   # Broadcast and unicast media leave from this address.
  from: [127.0.0.1]                     # These hosts may send the groups' voice to msfmcx.

bearers:
  - name: city
    sais: [1, 2]
    address: 239.1.1.1
    bitrate: 128 kbit/s
    mbs: {group_id: 1, fsas: ["000001"]}    # 5G clients are told this group number and frequency selection area.

groups:
  - {name: fire, id: sip:fire@mc.example.net, listen: 127.0.0.1:7000, unicast_port: 7100}

users:
  - {id: sip:engine1@mc.example.net, public: sip:engine1@ims.example.net, media: 198.51.100.21, groups: [fire]}
  - {id: sip:engine2@mc.example.net, public: sip:engine2@ims.example.net, media: 198.51.100.22, groups: [fire], form: mbs}

location: {changes: [sai, rat], period: 5m}    # With rat, a user who moves between LTE and 5G is followed.
