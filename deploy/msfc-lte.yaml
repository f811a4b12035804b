# An msfc that replaces an LTE broadcast server (BM-SC). docs/how-to/connect-lte.md has the steps,
# and docs/how-to/migrate.md goes on from here to 5G.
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

# The range of the groups' broadcast identities (TMGIs). No BM-SC in the network may use the same.
tmgi: {service_ids: 800000-8FFFFF}

areas:
  - {sai: 1, tacs: ["000001"], network: lte}
  - {sai: 2, tacs: ["000002"], network: lte}

targets:
  - name: lte
    type: mbms-gw
    address: tcp://198.19.0.2:3868
    host: mbmsgw.example.net
    mmes: [198.19.0.5]
    radio_frequencies: [5330]
    # Set this if the MBMS-GW answers a start only after an MME has.
    # delayed_start: true
    # These values must match the settings and the clock of the base stations (eNBs).
    sync: {sequence: 80ms, delay: 80ms, reference: 1970-01-01T00:00:00Z}
