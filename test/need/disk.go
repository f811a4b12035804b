package need

import (
	"errors"
	"fmt"
	"testing"

	"golang.org/x/sys/unix"
)

// SmallDisk returns a tmpfs that is mounted in no namespace but its own. Its size is such as "8m".
func SmallDisk(tb testing.TB, size string) (dir string) {
	tb.Helper()
	fs, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	Met(tb, "the right to make a tmpfs", err)
	defer unix.Close(fs)
	err = errors.Join(unix.FsconfigSetString(fs, "size", size), unix.FsconfigCreate(fs))
	if err != nil {
		tb.Fatal("making a tmpfs:", err)
	}
	mount, err := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		tb.Fatal("mounting a tmpfs:", err)
	}
	tb.Cleanup(func() { _ = unix.Close(mount) }) // Nothing on it is needed any more.
	return fmt.Sprintf("/proc/self/fd/%d", mount)
}
