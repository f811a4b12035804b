# MSF-U. docs/user-plane.md explains every key. Check your changes with:
#   msfu check --config msfu.yaml
#   msfu doctor --config msfu.yaml
pfcp:
  listen: 127.0.0.2:8805
  controllers: [127.0.0.1]

# Where servers send media. Each bearer takes one port.
mb2u:
  address: 192.0.2.1
  # advertise: 203.0.113.7   # Behind 1:1 NAT: the address that servers are told.
  ports: 20000-29999

# Give a number if servers send with a TTL too low for the routers on the way.
multicast:
  ttl: keep

engine: auto
