// Package mbmsgw makes bearers into MBMS sessions in LTE, as a BM-SC does through an MBMS-GW
// (TS 29.061 clause 20). The manual's page on LTE says how it deals with a gateway that is slow,
// restarts, or ends a session.
//
// Start with sessions.go, which has the calls that delivery makes for a leg, and record.go, which
// has what is known and stored of it. The main decisions are made in these files:
//   - avps.go: the session that a leg calls for.
//   - request.go: what a refusal means, and what the AS is told of it.
//   - path.go: when to dial again, and when the gateway counts as lost.
//   - receive.go: what follows when the gateway restarts, or ends a session.
package mbmsgw
