package netlab

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// BPFFS is a BPF file system that is mounted nowhere. It goes, with all its
// pins, when it is closed or this process ends.
type BPFFS struct{ fd int }

// NewBPFFS returns an empty file system.
func NewBPFFS() (*BPFFS, error) {
	fsContext, err := unix.Fsopen("bpf", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("open a BPF file system: %w", err)
	}
	defer unix.Close(fsContext)
	if err := unix.FsconfigCreate(fsContext); err != nil {
		return nil, fmt.Errorf("make a BPF file system: %w", err)
	}
	mount, err := unix.Fsmount(fsContext, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("make a BPF file system: %w", err)
	}
	return &BPFFS{fd: mount}, nil
}

// Path returns its root, for this process and its children.
func (b *BPFFS) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), b.fd) }

// Close unmounts it.
func (b *BPFFS) Close() error { return unix.Close(b.fd) }
