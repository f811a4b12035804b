// Package mb2server is the BM-SC's end of MB2-C. It turns requests into calls on the rules, and
// the rules' notices into notifications.
//
// Start with receive.go, which follows a request from its connection to its answer. The main
// decisions are made in these files:
//   - identify.go: for which AS a request may speak.
//   - answercache.go: whether it is a retransmission.
//   - queue.go, with summary.go and shares.go: when it runs, and which request is shed in an overload.
//   - tmgis.go, bearers.go, processing.go and localuserplane.go: what each of its operations asks of the rules.
//   - results.go: the result bits with which an operation is refused.
//   - notifier.go and heartbeat.go: when a notification is sent again, and when an AS counts as lost.
//   - restart.go and peers.go: when an AS counts as restarted, and what follows from that.
package mb2server
