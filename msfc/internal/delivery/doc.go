// Package delivery makes the calls that turn desired legs into real ones. Each target and each
// user plane has its own queue and workers, so one that hangs holds up no other.
//
// A queue holds only keys. A worker asks the [Rules] (package bearer) what is due for its key, makes
// that call without any lock, and reports the result.
//
// Start with delivery.go. Retries are decided in two places:
//
//   - When one leg is tried again after a failed call is decided by package bearer, in its retry.go.
//   - How many calls a target gets while it is down, and how often it is probed, is decided in
//     target.go, by Target.recordCall and Target.applyLimits.
//
// queue.go and pool.go share the workers fairly among the application servers.
package delivery
