// Package store keeps the state of msfc, in a bbolt file or in etcd.
//
// Start with store.go. A change takes this way: [Store.Commit] encodes it (format.go), it waits in a
// queue that is fair among the application servers (queue.go), and the writer (writer.go) commits it in
// one transaction with whatever else waits. While room is short, space.go decides what is refused.
//
// The two backends are file.go and etcd.go. With etcd, election.go chooses the leader, and
// etcd_lease.go keeps its lease.
//
// Each record has a checksum, and the record called the seal holds a digest of all of them (seal.go).
// So damage is found when the state is read (decode.go). transfer.go has backup, restore and migration.
package store
