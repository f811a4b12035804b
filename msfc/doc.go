// Package msfc is the control process: it answers MB2-C, and has bearers carried by
// targets and user planes.
//
// This package reads the configuration, and connects the parts that are in its internal folders. Start
// with [Run] in run.go. leadership.go builds the parts that run while this process is the leader, and
// cluster.go alternates between leading and standing by. config.go reads the file, warnings.go checks it
// as a whole, and reload.go applies a new one. drivers.go registers the types of target.
//
// The decisions about bearers are made in internal/bearer: its admit.go refuses an activation, and its
// retry.go has a failed leg tried again.
package msfc
