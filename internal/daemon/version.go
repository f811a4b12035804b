package daemon

import "runtime/debug"

// version is set by the linker when a package is built.
var version string

// Version returns the program's version: the one that the package build has set, or else what the Go
// toolchain has recorded.
func Version() string {
	if version != "" {
		return version
	}
	info, ok := debug.ReadBuildInfo()
	if ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
