# An msfc that broadcasts through a 5G core. docs/how-to/connect-a-5g-core.md has the steps.
plmn: 001-01

diameter:
  origin_host: msfc.example.net
  origin_realm: example.net
  listen: [tcp://192.0.2.1:3868]
  # A server that is out of reach for this long loses its groups and calls, as TS 29.468 demands.
  path_failure: 5m
  peers:
    - {host: as1.example.net, from: [192.0.2.10]}

pfcp:
  listen: 127.0.0.1:8805
  user_planes: [127.0.0.2:8805]

# The core issues the groups' broadcast identities (TMGIs). It sends its notifications to sbi.listen.
tmgi: {source: core}
sbi: {listen: 198.18.0.1:9870}

# This table translates the server's service areas (SAIs) into 5G tracking areas.
areas_file: areas.csv

targets:
  - name: core
    type: mb-smf
    url: http://198.18.0.2:7777
    # Set this if the core is reached only through a proxy (SCP).
    # scp: http://198.18.0.3:7777
