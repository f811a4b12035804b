# MSF-C beside a 5G core. docs/core.md explains the choices.
plmn: 001-01

diameter:
  origin_host: msfc.example.net
  origin_realm: example.net
  listen: [tcp://192.0.2.1:3868]
  peers:
    - {host: as1.example.net, from: [192.0.2.10]}

pfcp:
  listen: 127.0.0.1:8805
  user_planes: [127.0.0.2:8805]

# The core issues the TMGIs, and reports on its sessions at sbi.listen.
tmgi: {source: core}
sbi: {listen: 198.18.0.1:9870}

areas_file: areas.csv

targets:
  - name: core
    type: mb-smf
    url: http://198.18.0.2:7777
