// Package userplane is PFCP's control function: it keeps each MSF-U associated, and forwarding
// the bearers that the rules give it.
//
// The rules do not know a node by its address, but by a user-plane ID. That is a name which
// passes to a spare together with the MB2-U address, so one stored change moves every bearer
// of a node. A node without a user-plane ID is a spare.
//
// Start with pool.go. The main decisions are made in these files:
//   - association.go: how a node is associated and restored, and when that is done again.
//   - assignments.go: which user-plane ID and MB2-U address a node has.
//   - spares.go: when a spare takes over, and when a node's bearers are given up.
//   - pick.go: which node gets a new bearer.
//   - sessions.go: a bearer's PFCP session, and what a refusal of it means.
//   - poll.go: how a node's changes are fetched, and when its evidence is not to be trusted.
//   - evidence.go and usage.go: what is kept of those changes for each bearer, and who is told.
package userplane
