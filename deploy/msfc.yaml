# The control plane, msfc. docs/reference/msfc.md explains every key. Check your changes with:
#   msfc check --config msfc.yaml
plmn: 001-01

diameter:
  origin_host: msfc.example.net
  origin_realm: example.net
  listen: [tcp://192.0.2.1:3868]
  # A server that is out of reach for this long loses its groups and calls, as TS 29.468 demands.
  path_failure: 5m
  peers:
    # A push-to-talk server that connects directly. Its media may come from the addresses in "from".
    - host: as1.example.net
      from: [192.0.2.10]
      # Its absence is an alarm.
      expected: true
      max_tmgis: 1000
      qcis: [65, 66]
    # A Diameter agent, and a server whose requests that agent relays.
    - host: dra.example.net
      from: [192.0.2.9]
      agent: true
    - host: as2.example.net
      via: [dra.example.net]
      media_from: [192.0.2.20]

tmgi:
  lifetime: 1h

pfcp:
  listen: 127.0.0.1:8805
  user_planes: [127.0.0.2:8805]

# Each media stream (bearer) is copied to every network (target) that serves some of its area.
targets:
  - name: upf-a
    type: tunnel
    address: 198.51.100.2:6000
  - name: upf-b
    type: multicast
    interface: n6
    sais: [1, 2]

# Where alarms are sent. "msfctl alarms" and the console show them without this.
#alarms:
#  webhook: http://127.0.0.1:9000/msf
#  snmp: {address: 127.0.0.1:162, community_file: community}
#  high_priority: 2          # A refused call of ARP level 1 or 2 is an alarm.
#  nearly_full_percent: 80   # So is this much use of a quota, or of the ports or TMGIs.
#  certificate_notice: 14d   # So is a certificate that ends within this time.
