package store

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// The reserve is disk space that the file holds beyond its last page, for when the disk is
// full. bbolt copies each page that it changes, so even a stop needs some.
const (
	minReserve = 256 << 10
	maxReserve = 16 << 20
)

func (f *file) space() Space { return *f.measured.Load() }

// maintain measures the disk, and allocates the reserve again.
func (f *file) maintain(context.Context) {
	f.measuring.Lock()
	defer f.measuring.Unlock()
	used := f.used.Load()
	reserve := min(max(used/4, minReserve), maxReserve)
	space, err := measureDisk(f.path, used, reserve)
	if err != nil {
		space.full = fmt.Errorf("no room for %s to grow: %w; free some space on its disk", f.path, err)
	}
	f.measured.Store(&space)
}

// measureDisk returns an error only if it finds that there is no room. What it cannot find out, a
// failed commit will show.
func measureDisk(path string, used, reserve int64) (Space, error) {
	space := DiskSpace(path)
	if space.Size > 0 && space.Free < reserve {
		return space, fmt.Errorf("the disk is full, with %s left of %s", mebibytes(space.Free), mebibytes(space.Size))
	}

	var fileSizeLimit unix.Rlimit
	err := unix.Getrlimit(unix.RLIMIT_FSIZE, &fileSizeLimit)
	if err == nil && fileSizeLimit.Cur < uint64(used+reserve) {
		return space, fmt.Errorf("the process may write files of only %d bytes", fileSizeLimit.Cur)
	}

	err = allocate(path, used, reserve)
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
		return space, err
	}
	return space, nil
}

// DiskSpace returns the zero value if the file system does not tell.
func DiskSpace(path string) Space {
	var disk unix.Statfs_t
	if err := unix.Statfs(path, &disk); err != nil {
		return Space{}
	}
	freeBlocks := disk.Bavail
	if os.Geteuid() == 0 {
		freeBlocks = disk.Bfree // Root may use the reserved blocks too.
	}
	blockSize := uint64(disk.Bsize)
	return Space{Size: int64(disk.Blocks * blockSize), Free: int64(freeBlocks * blockSize)}
}

// allocate gives a file blocks without changing its length.
func allocate(path string, offset, length int64) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE, offset, length)
}
