package netlab

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// BPFFS is a BPF file system that is mounted nowhere. It goes, with all its
// pins, when it is closed or this process ends.
type BPFFS struct{ fd int }

// NewBPFFS returns an empty one.
func NewBPFFS() (*BPFFS, error) {
	fs, err := unix.Fsopen("bpf", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("open a BPF file system: %w", err)
	}
	mount := 0
	if err = unix.FsconfigCreate(fs); err == nil {
		mount, err = unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, 0)
	}
	if err = errors.Join(err, unix.Close(fs)); err != nil {
		return nil, fmt.Errorf("make a BPF file system: %w", err)
	}
	return &BPFFS{mount}, nil
}

// Path returns its root, for this process and its children.
func (b *BPFFS) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), b.fd) }

// Close unmounts it.
func (b *BPFFS) Close() error { return unix.Close(b.fd) }
