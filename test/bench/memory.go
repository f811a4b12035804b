package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Memory is the bytes per bearer, of 10,000 with one leg that have just been activated.
type Memory struct {
	Gateway string `json:"gateway"`
	// MSFC and MSFU are the growth of the resident sets.
	MSFC int `json:"msfc"`
	MSFU int `json:"msfu"`
	// Maps is a share of all the BPF maps, whose size follows the range of ports.
	Maps  int `json:"maps"`
	Total int `json:"total"`
	// Slab is the growth of the whole host's kernel objects, mostly sockets. It is not in Total.
	Slab int `json:"slab"`
}

// activateAndWeigh fills a gateway with bearers.
func (g *gateway) activateAndWeigh(ctx context.Context) (Memory, error) {
	before, err := g.weigh()
	if err == nil {
		err = g.activate(ctx)
	}
	if err != nil {
		return Memory{}, err
	}
	m, err := g.weigh()
	m.MSFC = (m.MSFC - before.MSFC) / maxBearers
	m.MSFU = (m.MSFU - before.MSFU) / maxBearers
	m.Slab = (m.Slab - before.Slab) / maxBearers
	m.Maps = m.Maps / maxBearers
	m.Total = m.MSFC + m.MSFU + m.Maps
	return m, err
}

func (g *gateway) weigh() (Memory, error) {
	const kB = 1024
	msfu := g.lab.MSFU.Process.Pid
	control, noControl := readField(fmt.Sprintf("/proc/%d/status", g.lab.MSFC.Process.Pid), "VmRSS:")
	user, noUser := readField(fmt.Sprintf("/proc/%d/status", msfu), "VmRSS:")
	slab, noSlab := readField("/proc/meminfo", "Slab:")
	m := Memory{Gateway: g.name, MSFC: control * kB, MSFU: user * kB, Slab: slab * kB}
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", msfu)) // The pattern is good.
	var noMap error
	for _, fd := range descriptors {
		kind, _ := os.Readlink(fd)
		if kind == "anon_inode:bpf-map" {
			size, err := readField(strings.Replace(fd, "/fd/", "/fdinfo/", 1), "memlock:")
			m.Maps, noMap = m.Maps+size, errors.Join(noMap, err)
		}
	}
	return m, errors.Join(noControl, noUser, noSlab, noMap)
}

// readField returns the number after a label in a file of /proc.
func readField(file, label string) (n int, err error) {
	text, err := os.ReadFile(file)
	if err != nil {
		return 0, err
	}
	_, after, _ := strings.Cut(string(text), "\n"+label)
	if _, err := fmt.Sscan(after, &n); err != nil {
		return 0, fmt.Errorf("%s in %s: %w", label, file, err)
	}
	return n, nil
}
