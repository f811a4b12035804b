package daemon

import (
	"os"
	"runtime/debug"
	"syscall"
)

// abortOnCrash makes a panic or a fatal error of the runtime end the process by SIGABRT. Go's
// own status for both is 2, which is ours for a bad configuration, so systemd would not restart it.
//
// A core dump would hold keys and tokens, and might fill the disk. There is none unless the
// operator asks for one with GOTRACEBACK=crash.
func abortOnCrash() {
	debug.SetTraceback("crash")
	if os.Getenv("GOTRACEBACK") == "crash" {
		return
	}

	_ = syscall.Setrlimit(syscall.RLIMIT_CORE, &syscall.Rlimit{}) // Anyone may lower a limit.
	// The kernel ignores that limit where core_pattern names a program. An empty filter leaves all memory out
	// of what that program is sent.
	_ = os.WriteFile("/proc/self/coredump_filter", []byte("0"), 0) // There may be no /proc.
}
