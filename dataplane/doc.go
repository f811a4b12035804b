// Package dataplane replicates the datagrams of MB2-U ports to the legs of their bearers.
// It knows neither Diameter nor PFCP.
//
// There are two paths for a packet. XDP forwards it inside the NIC's driver, and the socket path
// through ordinary sockets. The engine [Socket] has only the second. The engine [XDP] has both, and
// uses sockets for what XDP cannot finish, such as a fragment or a leg with FEC, ROHC or SYNC.
//
// # Where a packet is dropped
//
// No packet passes through this package itself. internal/forward/drops.go lists every [Reason]
// for a drop, each with the file and the function that decides it on either path.
//
//   - XDP checks a packet in msf_ingress, in bpf/src/ingress.h. Search bpf/src for DROP_.
//   - The socket path checks it in dropReason, in internal/socket/admit.go. Search internal/socket
//     for countDrop, which counts the later drops too.
//
// # The files
//
// Start with engine.go, where [Engine.Put] turns a bearer into a plan for each path. open.go
// chooses the engine. exits.go keeps the way out that each leg takes, and scan.go asks the kernel
// about it. reconcile.go updates the plans when the host's routes, links or IPsec policies change,
// with ingress.go for the way in and programs.go for the NICs' XDP programs. addr6.go adds a second,
// IPv6 address to the way in. inherit.go deals with what an earlier process has left forwarding.
// stats.go says which path serves a leg, and why. capture.go copies a bearer's packets for an operator.
//
// findings.go says what is wrong on the way of a bearer's media, and runs the search for it. The
// files named after it look at links and routes, next hops, the far ends of tunnels, and drops.
package dataplane
