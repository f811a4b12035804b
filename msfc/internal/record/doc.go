// Package record keeps what has happened: the lives of bearers, outages, and the acts of operators.
//
// Start with recorder.go. A record takes this way: lives.go follows each bearer in memory, and term.go
// turns those that have changed into entries (entry.go, span.go). An entry is one whole version of a record, and
// the highest version counts, so entries may be copied and repeated freely. Each is encoded as a line
// (line.go), and waits in a queue (queue.go) for the disk (writer.go) and, in a cluster, in another for etcd
// (replicate.go). So nothing that serves a call waits for either.
//
// folder.go and file.go are the files, retain.go bounds them, and index.go finds records in them. list.go,
// describe.go, report.go and coverage.go answer the API. resume.go continues what the last leader left open.
package record
