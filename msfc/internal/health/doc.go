// Package health decides whether a bearer, a leg or a target carries media. The API, the metrics, the events,
// the alarms, the records and the end of a move between networks all take that from here.
//
// Start with assess.go: [View.Assess] is the one function that decides, from a bearer's stored state, the
// status of its networks, and its user plane's evidence. It does no I/O. A [Monitor] (monitor.go) calls it
// whenever one of those changes, and keeps the results in an index (index.go), so that a count or a page costs
// the same however many bearers there are. targets.go sums up a target's legs, and alarms.go turns the
// counts into the conditions of alarms.
package health
