package xdp

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Only names with these prefixes are ours; the directory may hold others.
const (
	linkPrefix = "msf_link_"
	mapPrefix  = "msf_map_"
)

// ErrPinsInUse means that a running process owns the pin directory.
var ErrPinsInUse = errors.New("in use by a running msfu")

// pins is a locked directory on a BPF file system.
type pins struct{ dir *os.File }

// CanPin returns why dir cannot hold pins, or nil.
func CanPin(dir string) error {
	for at := dir; ; at = filepath.Dir(at) {
		var stat unix.Statfs_t
		switch err := unix.Statfs(at, &stat); {
		case errors.Is(err, fs.ErrNotExist) && at != filepath.Dir(at):
		case err != nil:
			return fmt.Errorf("%s: %w", at, err)
		case uint32(stat.Type) != unix.BPF_FS_MAGIC:
			return fmt.Errorf("%s is not on a BPF file system; mount one with: mount -t bpf bpf /sys/fs/bpf", dir)
		default:
			return nil
		}
	}
}

func openPins(path string) (*pins, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = ErrPinsInUse
		}
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), dir.Close())
	}
	return &pins{dir}, nil
}

func (p *pins) path(name string) string { return filepath.Join(p.dir.Name(), name) }

func (p *pins) close() error { return p.dir.Close() }

// linkPin names the pin of an interface. An index means something only within
// its network namespace, so that is part of the name.
func linkPin(index int) string {
	var namespace unix.Stat_t
	_ = unix.Stat("/proc/self/ns/net", &namespace) // Without /proc there is one name for all.
	return fmt.Sprintf("%s%d_%d", linkPrefix, namespace.Ino, index)
}

// takeOver returns the pinned link, now running program, or nil if there is no
// such link on the interface.
func (p *pins) takeOver(name string, index int, program *ebpf.Program) link.Link {
	if p == nil {
		return nil
	}
	l, err := link.LoadPinnedLink(p.path(name), nil)
	if err != nil {
		return nil
	}
	if info, err := l.Info(); err == nil && info.XDP() != nil && int(info.XDP().Ifindex) == index && l.Update(program) == nil {
		return l
	}
	_ = l.Close()
	_ = p.remove(name) // If it is in the way, attaching says so.
	return nil
}

// clear removes our pins, except those to keep.
func (p *pins) clear(keep func(name string) bool) error {
	entries, err := os.ReadDir(p.dir.Name())
	for _, e := range entries {
		if name := e.Name(); !keep(name) && (strings.HasPrefix(name, linkPrefix) || strings.HasPrefix(name, mapPrefix)) {
			err = errors.Join(err, p.remove(name))
		}
	}
	return err
}

func (p *pins) remove(name string) error {
	if strings.HasPrefix(name, linkPrefix) {
		l, err := link.LoadPinnedLink(p.path(name), nil)
		if err == nil {
			err = closeLink(l, false)
		}
		if err != nil {
			return fmt.Errorf("detach %s: %w", p.path(name), err)
		}
	}
	return os.Remove(p.path(name))
}

// Unload detaches and removes whatever an earlier process pinned in dir.
func Unload(dir string) error {
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	p, err := openPins(dir)
	if err != nil {
		return err
	}
	return errors.Join(p.clear(func(string) bool { return false }), p.close())
}
