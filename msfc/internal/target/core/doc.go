// Package core makes bearers into MBS sessions in 5G cores, through an MB-SMF (TS 29.532) or a
// NEF (TS 29.522), and takes TMGIs from them. The manual's page on 5G cores says how it deals with a
// core that is slow, restarts, or does not do what it answers.
//
// Start with target.go, which has the calls that delivery makes for a leg, and sessions.go, which
// has what is stored of it. The main decisions are made in these files:
//   - desired.go: the session that a bearer calls for.
//   - create.go, update.go and delete.go: the requests that bring the core to that state.
//   - verify.go: whether a session's Location may still be used, if the core may have restarted.
//   - causes.go: what a core's refusal means, and what the AS is told of it.
//   - issuer.go and issued.go: the TMGIs that a core issues.
//   - instance.go, holder.go and replacement.go: which of the instances that the NRF lists is used.
//   - subscribe.go and renew.go: the subscriptions to a session's events.
//   - watcher.go: the periodic search for a restart.
//
// One mutex guards all the state of a [Target]. Its unexported methods are called with that mutex
// held unless they say otherwise, and those that send a request release it while they wait.
package core
