package xdp

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Only names with these prefixes are ours; the directory may hold others.
const (
	linkPrefix  = "msf_link_"
	mapPrefix   = "msf_map_"
	identityPin = mapPrefix + "identity"
	// idleSuffix marks a link whose program forwards nothing.
	idleSuffix = "_idle"
)

// ErrPinsInUse means that a running process owns the pin directory.
var ErrPinsInUse = errors.New("in use by a running msfu")

// pins is a locked directory on a BPF file system.
type pins struct{ dir *os.File }

// CanPin returns why dir cannot hold pins, or nil.
func CanPin(dir string) error {
	for at := dir; ; at = filepath.Dir(at) {
		var stat unix.Statfs_t
		err := unix.Statfs(at, &stat)
		switch {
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

// linkPin names the pin of an interface's link. An index means something only within
// its network namespace, so that is part of the name.
func linkPin(index int, r role) string {
	name := fmt.Sprint(namespacePrefix(), index)
	if r == idleRole {
		name += idleSuffix
	}
	return name
}

func namespacePrefix() string {
	var namespace unix.Stat_t
	_ = unix.Stat("/proc/self/ns/net", &namespace) // Without /proc there is one name for all.
	return fmt.Sprintf("%s%d_", linkPrefix, namespace.Ino)
}

func isLinkPin(name string) bool { return strings.HasPrefix(name, linkPrefix) }

func roleOfPin(name string) role {
	if strings.HasSuffix(name, idleSuffix) {
		return idleRole
	}
	return ingressRole
}

// interfaceOf returns 0 for a link whose interface is gone.
func interfaceOf(l link.Link) int {
	info, err := l.Info()
	if err == nil && info.XDP() != nil {
		return int(info.XDP().Ifindex)
	}
	return 0
}

// pinnedLink describes one.
type pinnedLink struct {
	name string
	// index is 0 if its interface is gone.
	index int
}

// pinnedLinks lists those that can be opened. Whatever changes the pins reports the others.
func pinnedLinks(dir string) (found []pinnedLink) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if !isLinkPin(entry.Name()) {
			continue
		}
		l, err := link.LoadPinnedLink(filepath.Join(dir, entry.Name()), nil)
		if err != nil {
			continue
		}
		found = append(found, pinnedLink{entry.Name(), interfaceOf(l)})
		_ = l.Close() // It is still pinned.
	}
	return found
}

// isCurrent reports whether the link is on the interface that its name says, in this namespace.
func (l pinnedLink) isCurrent() bool { return l.name == linkPin(l.index, roleOfPin(l.name)) }

// PinnedInterfaces returns the indexes of those that have a program pinned in dir. It takes no lock.
func PinnedInterfaces(dir string) (indexes []int) {
	for _, l := range pinnedLinks(dir) {
		if l.isCurrent() {
			indexes = append(indexes, l.index)
		}
	}
	return indexes
}

func (p *pins) forwarding() bool { return p != nil && IsForwarding(p.dir.Name()) }

// IsForwarding reports whether a link that is pinned in dir has the first program on an interface.
func IsForwarding(dir string) bool {
	return slices.ContainsFunc(pinnedLinks(dir), func(l pinnedLink) bool {
		return l.index != 0 && roleOfPin(l.name) == ingressRole
	})
}

// clear removes our pins, except those to keep.
func (p *pins) clear(keep func(name string) bool) error {
	entries, err := os.ReadDir(p.dir.Name())
	for _, e := range entries {
		name := e.Name()
		if !keep(name) && (isLinkPin(name) || strings.HasPrefix(name, mapPrefix)) {
			err = errors.Join(err, p.remove(name))
		}
	}
	return err
}

func (p *pins) remove(name string) error {
	if isLinkPin(name) {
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

// Remains is what an earlier process left pinned, under our lock. It may be nil, for nothing.
type Remains struct{ pins *pins }

// FindRemains locks dir, if it exists.
func FindRemains(dir string) (*Remains, error) {
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	p, err := openPins(dir)
	if err != nil {
		return nil, err
	}
	return &Remains{p}, nil
}

// Forwarding reports whether a program is attached.
func (r *Remains) Forwarding() bool { return r != nil && r.pins.forwarding() }

// Remove detaches and removes all of it.
func (r *Remains) Remove() error {
	if r == nil {
		return nil
	}
	return r.pins.clear(func(string) bool { return false })
}

// Close releases the lock.
func (r *Remains) Close() error {
	if r == nil {
		return nil
	}
	return r.pins.close()
}
