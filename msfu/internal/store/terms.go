package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/internal/safefile"
)

// The limits of the terms file. A slot has room for that many clusters, however long their names.
const (
	MaxClusters = 32
	MaxAddrs    = 16
	slotSize    = 64 << 10
)

// Cluster is what is remembered of a cluster of controllers.
type Cluster struct {
	Name string `json:"name"`
	// Term is the highest election term that was accepted from the cluster.
	Term uint64 `json:"term"`
	// Addrs are the addresses from which this cluster was the last to associate.
	Addrs []netip.Addr `json:"addrs,omitempty"`
}

// termsSlot is the content of one slot of the file.
type termsSlot struct {
	Version int `json:"version"`
	// Serial tells which slot was written last.
	Serial   uint64    `json:"serial"`
	Clusters []Cluster `json:"clusters"`
}

// Terms is the file "terms". It has two slots, and a change overwrites one and then the
// other. So a torn write or a damaged slot loses nothing that was acknowledged, and a
// full disk is asked for no room.
type Terms struct {
	stateFile
	mu       sync.Mutex
	serial   uint64
	clusters []Cluster
}

// OpenTerms returns the file in dir, and what it holds. One that cannot be read is set aside.
func OpenTerms(dir string, log *slog.Logger) (*Terms, []Cluster) {
	t := &Terms{stateFile: stateFile{path: filepath.Join(dir, termsName), log: log}}
	latest, err := t.read()
	t.noteRead(err)
	t.serial = latest.Serial
	// Saving now repairs a damaged slot, and reserves the room for a new file while the disk has some.
	if err != nil || t.wasDamaged {
		t.Save(latest.Clusters)
	}
	return t, latest.Clusters
}

func (t *Terms) read() (latest termsSlot, err error) {
	file, err := os.Open(t.path)
	if err != nil {
		return latest, err
	}
	defer file.Close()
	content := make([]byte, 2*slotSize)
	n, err := file.ReadAt(content, 0)
	isCut := errors.Is(err, io.EOF)
	if err != nil && !isCut {
		return latest, err
	}
	latest, damaged, err := parseTerms(content[:n])
	if err == nil && (damaged || isCut) {
		t.wasDamaged = true
		t.log.Warn("a state file is damaged or cut short, and is repaired from its intact copy", "file", t.path)
	}
	return latest, err
}

// parseTerms returns the later slot, and whether the other is damaged.
func parseTerms(content []byte) (latest termsSlot, damaged bool, err error) {
	for slot := range slices.Chunk(content, slotSize) {
		line, _, _ := bytes.Cut(slot, []byte("\n"))
		found, err := parseRecord[termsSlot](line)
		if errors.Is(err, errDamaged) {
			damaged = true
			continue
		}
		// One slot of a newer format refuses the file, since a newer msfu may have been cut off between
		// the slots. The version is checked first, because it explains why such a slot does not parse.
		if err := checkVersion(found.Version); err != nil {
			return termsSlot{}, false, err
		}
		if err != nil {
			return termsSlot{}, false, err
		}
		if found.Serial > latest.Serial {
			latest = found
		}
	}
	if latest.Serial == 0 {
		return termsSlot{}, false, errDamaged
	}
	return latest, damaged, nil
}

// Path returns the file's name.
func (t *Terms) Path() string { return t.path }

// Save returns once the clusters are durable, or are left to [Terms.Retry].
// The caller must not change them afterwards.
func (t *Terms) Save(clusters []Cluster) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.clusters = clusters
	t.noteWrite(t.write(clusters))
}

// Retry writes the file if the last write failed.
func (t *Terms) Retry() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.IsFailing() {
		t.noteWrite(t.write(t.clusters))
	}
}

func (t *Terms) write(clusters []Cluster) (err error) {
	if err := t.setAsideIfRefused(); err != nil {
		return err
	}
	file, err := os.OpenFile(t.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()

	if err := reserveSlots(file); err != nil {
		return err
	}
	for range 2 {
		if err := t.writeOlderSlot(file, clusters); err != nil {
			return err
		}
	}
	return nil
}

// reserveSlots fills a new or short file with zeros up to its full size.
func reserveSlots(file *os.File) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	missing := 2*slotSize - info.Size()
	if missing <= 0 {
		return nil
	}
	if _, err := file.WriteAt(make([]byte, missing), info.Size()); err != nil {
		return err
	}
	return safefile.SyncDir(filepath.Dir(file.Name()))
}

func (t *Terms) writeOlderSlot(file *os.File, clusters []Cluster) error {
	line := appendRecord(nil, termsSlot{Version: formatVersion, Serial: t.serial + 1, Clusters: clusters})
	if len(line) > slotSize {
		return fmt.Errorf("%s: more than %d bytes of clusters", t.path, slotSize)
	}
	offset := int64(t.serial%2) * slotSize
	if _, err := file.WriteAt(line, offset); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	t.serial++
	return nil
}
