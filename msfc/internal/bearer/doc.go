// Package bearer holds the rules of msfc: the life of a TMGI and of a bearer, and which legs a bearer
// should have. It decides and stores the desired state, and calls no network. Package delivery makes
// the calls, and reports their results back.
//
// # Where to look
//
// Start with [Service.Activate] in activate.go, which lists the steps of a request.
//
//   - An activation or a modification is refused in admit.go: admitActivation and admitModification
//     make every check of policy, quota, area and start time. One that was admitted can still fail
//     because no network takes it (awaitLegs in await.go), or no user plane does (activate.go).
//   - A leg is retried by retry.go: scheduleLegRetry sets the pause after a failed call. When that has
//     passed, dueOperation in calls.go finds the call due again. giveup.go decides when to stop trying.
//   - The targets of a bearer are chosen in legs.go. reconfigure.go and move.go change them after a reload.
//   - The user plane is updated by forwarding.go, and the store is written by commit.go.
//
// # How it works
//
// Each TMGI is an entry with a lock (lock.go), and each of its bearers is a flow. The lock is held for
// decisions and for the store, but never while a network is waited for. Whoever releases the lock first
// reconciles the TMGI (reconcile.go): everything that is due is worked out from its present state. So a
// crash, a failure and a reload need no code path of their own.
//
// A request that has been admitted but not yet answered is a proposal (proposal.go). What is stored and
// shown is always the bearer as its AS knows it, so a crash undoes every proposal.
package bearer
