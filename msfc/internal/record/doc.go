// Package record keeps what has happened: the lives of bearers, outages, and the acts of operators.
//
// Start with recorder.go. A record takes this way: lives.go follows each bearer in memory, and term.go
// turns those that have changed into entries (entry.go, span.go). An entry is one whole version of a record, and
// the highest version counts, so entries may be copied and repeated freely. Each is encoded as a line
// (line.go), and waits in a queue (queue.go) for the disk (writer.go) and, in a cluster, in another for etcd
// (replicate.go). So nothing that serves a call waits for either.
//
// folder.go, append.go and file.go are the files, retain.go bounds them, and index.go and match.go find records
// in them. list.go and describe.go make a page, and report.go, rows.go and coverage.go a report. resume.go
// continues what the last leader has left open.
package record
