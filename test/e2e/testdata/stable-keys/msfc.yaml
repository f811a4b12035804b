# The keys of msfc that every release must accept. The addresses are the lab's.
plmn: 001-01
state:
  dir: /var/lib/msfc
admin:
  listen: 127.0.0.1:9868
diameter:
  origin_host: msfc.example.net
  origin_realm: example.net
  listen: [tcp://192.0.2.1:3868]
  peers:
    - host: as1.example.net
      from: [192.0.2.0/24]
      max_tmgis: 50
    - host: dra.example.net
      from: [192.0.2.9]
      agent: true
    - host: as2.example.net
      via: [dra.example.net]
      media_from: [192.0.2.20]
tmgi:
  source: local
  lifetime: 2h
pfcp:
  listen: 127.0.0.1:8805
  user_planes: [127.0.0.2:8805]
areas:
  - sai: 1
    tacs: ["000001"]
targets:
  - name: site-a
    type: tunnel
    address: 198.51.100.2:6000
  - name: site-b
    type: multicast
    interface: n6
  # Nothing answers at these two. A call must work without them.
  - name: core
    type: mb-smf
    url: http://198.51.100.3:7777
  - name: lte
    type: mbms-gw
    address: tcp://198.51.100.4:3868
    host: gw.example.net
    realm: example.net
    mmes: [198.51.100.5]
