# One msfc of a cluster. docs/how-to/set-up-a-cluster.md has the steps.
# The files of the other members differ only in origin_host and the two listen addresses.
plmn: 001-01

state:
  etcd:
    endpoints: [https://192.0.2.31:2379, https://192.0.2.32:2379, https://192.0.2.33:2379]
    # tls: {ca: etcd-ca.pem, cert: etcd-client.pem, key: etcd-client.key}

diameter:
  origin_host: msfc1.example.net
  origin_realm: example.net
  listen: [tcp://192.0.2.41:3868]
  # A server that is out of reach for this long loses its groups and calls, as TS 29.468 demands.
  path_failure: 5m
  peers:
    - host: as1.example.net
      from: [192.0.2.10]

pfcp:
  listen: 192.0.2.41:8805
  user_planes:
    - {address: 192.0.2.51:8805, sais: [1, 2]}
    - 192.0.2.52:8805
    - 192.0.2.53:8805 # A spare. Its own file, msfu-spare.yaml, makes it one.

targets:
  - name: upf-a
    type: tunnel
    address: 198.51.100.2:6000
