# A spare msfu, which can replace either of two others. docs/how-to/set-up-a-cluster.md has the steps.
# Each of those two has the same ports as this file. It has one of the addresses in spare_for below
# as its mb2u.address, and the other address in its own spare_for.
pfcp:
  listen: 192.0.2.53:8805
  controllers: [192.0.2.41, 192.0.2.42, 192.0.2.43]

mb2u:
  interface: mb2
  # If a node has an mb2u.address6, list that too.
  spare_for: [192.0.2.1, 192.0.2.2]
  ports: 20000-29999
