# The handset's side, run with "msfmcx listen". docs/reference/msfmcx.md explains every key.
role: client
user: {id: sip:engine1@mc.example.net, public: sip:engine1@ims.example.net}
plmn: 001-01
admin: {listen: 127.0.0.1:9867}         # The radio's events are posted to this port.

sip:
  listen: [tcp://198.51.100.21:5060]
  proxy: tcp://192.0.2.5:5060
  trusted: [192.0.2.5]

media:
  from: [192.0.2.10]                    # These hosts may send voice by unicast.

radio:
  interface: wwan0                      # The broadcasts arrive on this interface, as multicast.
  sais: [1]                             # The client starts in these service areas.

groups:
  - {name: fire, id: sip:fire@mc.example.net, listen: 198.51.100.21:7100, play: 127.0.0.1:7200}
