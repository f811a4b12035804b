package daemon

import "runtime/debug"

// version is set by the linker when a package is built.
var version string

// Version returns that of this program: the package's, or else what the Go toolchain recorded.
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
