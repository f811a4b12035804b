# MSF-U. docs/user-plane.md explains every key. Check your changes with:
#   msfu check --config msfu.yaml
pfcp:
  listen: 127.0.0.2:8805
  controllers: [127.0.0.1]

# Where servers send media. Each bearer takes one port.
mb2u:
  address: 192.0.2.1
  ports: 20000-29999

# Give a number if servers send with a TTL too low for the routers on the way.
multicast:
  ttl: keep

engine: auto
