# The user plane, msfu. docs/reference/msfu.md explains every key. Check your changes with:
#   msfu check --config msfu.yaml
#   msfu doctor --config msfu.yaml
pfcp:
  listen: 127.0.0.2:8805
  controllers: [127.0.0.1]

# Push-to-talk servers send their media to this address. Each media stream (bearer) takes one port.
mb2u:
  address: 192.0.2.1
  # address6: "2001:db8::1"   # Servers with the feature IPv4v6 are given this address too.
  # advertise: 203.0.113.7    # Behind 1:1 NAT, servers are given this public address instead.
  ports: 20000-29999

# Replace keep with a number if the servers' TTL is too low for the routers on the way.
multicast:
  ttl: keep

engine: auto
