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

// CanPin returns why dir cannot hold pins, or nil. If dir does not exist yet, it looks at the
// nearest parent that does.
func CanPin(dir string) error {
	var stat unix.Statfs_t
	existing := dir
	err := unix.Statfs(existing, &stat)
	for errors.Is(err, fs.ErrNotExist) && existing != filepath.Dir(existing) {
		existing = filepath.Dir(existing)
		err = unix.Statfs(existing, &stat)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", existing, err)
	}
	if uint32(stat.Type) != unix.BPF_FS_MAGIC {
		return fmt.Errorf("%s is not on a BPF file system; mount one with: mount -t bpf bpf /sys/fs/bpf", dir)
	}
	return nil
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
	return &pins{dir: dir}, nil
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

// pinnedLink describes a link in the pin directory.
type pinnedLink struct {
	name string
	// index is 0 if its interface is gone.
	index int
}

// pinnedLinks lists the links that can be opened. Whatever changes the pins reports the others.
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
		found = append(found, pinnedLink{name: entry.Name(), index: interfaceOf(l)})
		_ = l.Close() // It is still pinned.
	}
	return found
}

// isCurrent reports whether the link is on the interface that its name says, in this namespace.
func (l pinnedLink) isCurrent() bool { return l.name == linkPin(l.index, roleOfPin(l.name)) }

// PinnedInterfaces returns the indexes of the interfaces that have a program pinned in dir. It takes no lock.
func PinnedInterfaces(dir string) (indexes []int) {
	for _, l := range pinnedLinks(dir) {
		if l.isCurrent() {
			indexes = append(indexes, l.index)
		}
	}
	return indexes
}

func (p *pins) isForwarding() bool { return p != nil && IsForwarding(p.dir.Name()) }

// IsForwarding reports whether a link that is pinned in dir has the ingress program on an interface.
func IsForwarding(dir string) bool {
	return slices.ContainsFunc(pinnedLinks(dir), func(l pinnedLink) bool {
		return l.index != 0 && roleOfPin(l.name) == ingressRole
	})
}

// removeAllExcept removes our pins, except those to keep. It leaves other files alone.
func (p *pins) removeAllExcept(keep func(name string) bool) error {
	entries, err := os.ReadDir(p.dir.Name())
	errs := []error{err}
	for _, entry := range entries {
		name := entry.Name()
		isOurs := isLinkPin(name) || strings.HasPrefix(name, mapPrefix)
		if isOurs && !keep(name) {
			errs = append(errs, p.remove(name))
		}
	}
	return errors.Join(errs...)
}

func (p *pins) remove(name string) error {
	path := p.path(name)
	if isLinkPin(name) {
		if err := detachPinnedLink(path); err != nil {
			return fmt.Errorf("detach %s: %w", path, err)
		}
	}
	return os.Remove(path)
}

func detachPinnedLink(path string) error {
	pinned, err := link.LoadPinnedLink(path, nil)
	if err != nil {
		return err
	}
	return detachAndClose(pinned)
}

// OldPins is what an earlier process left pinned, under our lock. A nil value stands for nothing.
type OldPins struct{ pins *pins }

// LockOldPins locks dir. It returns nil if that does not exist.
func LockOldPins(dir string) (*OldPins, error) {
	_, err := os.Stat(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	locked, err := openPins(dir)
	if err != nil {
		return nil, err
	}
	return &OldPins{pins: locked}, nil
}

// IsForwarding reports whether an ingress program is attached.
func (o *OldPins) IsForwarding() bool { return o != nil && o.pins.isForwarding() }

// Remove detaches and removes all of it.
func (o *OldPins) Remove() error {
	if o == nil {
		return nil
	}
	keepNone := func(string) bool { return false }
	return o.pins.removeAllExcept(keepNone)
}

// Close releases the lock.
func (o *OldPins) Close() error {
	if o == nil {
		return nil
	}
	return o.pins.close()
}
