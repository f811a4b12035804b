// Package mbmsgw makes bearers into MBMS sessions in LTE, as a BM-SC does through an MBMS-GW
// (TS 29.061 clause 20). The manual's page on LTE says how it deals with a gateway that is slow,
// restarts, or ends a session.
//
// Start with start.go, update.go and stop.go, which have the calls that delivery makes for a leg.
// session.go has what is known of a leg, record.go what is stored of it, and observe.go what the
// rules are told. The main decisions are made in these files:
//   - avps.go and times.go: the session that a leg calls for.
//   - request.go: what a refusal means, and what the AS is told of it.
//   - path.go, connect.go and heartbeat.go: when to dial again, and when the gateway counts as lost.
//   - restart.go: whether the gateway still has its sessions.
//   - receive.go: what follows when the gateway ends a session.
package mbmsgw
