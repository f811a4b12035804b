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

// measureMemory fills a gateway with bearers, and sees how much it grows.
func (g *gateway) measureMemory(ctx context.Context) (Memory, error) {
	before, err := g.readMemory()
	if err != nil {
		return Memory{}, err
	}
	if err := g.activate(ctx); err != nil {
		return Memory{}, err
	}
	after, err := g.readMemory()
	if err != nil {
		return Memory{}, err
	}

	perBearer := Memory{
		Gateway: g.name,
		MSFC:    (after.MSFC - before.MSFC) / maxBearers,
		MSFU:    (after.MSFU - before.MSFU) / maxBearers,
		Maps:    after.Maps / maxBearers,
		Slab:    (after.Slab - before.Slab) / maxBearers,
	}
	perBearer.Total = perBearer.MSFC + perBearer.MSFU + perBearer.Maps
	return perBearer, nil
}

// readMemory returns the bytes that are in use now, for all bearers together.
func (g *gateway) readMemory() (Memory, error) {
	const kB = 1024
	msfuPID := g.lab.MSFU.Process.Pid
	msfc, msfcErr := readField(fmt.Sprintf("/proc/%d/status", g.lab.MSFC.Process.Pid), "VmRSS:")
	msfu, msfuErr := readField(fmt.Sprintf("/proc/%d/status", msfuPID), "VmRSS:")
	slab, slabErr := readField("/proc/meminfo", "Slab:")
	maps, mapsErr := bpfMapBytes(msfuPID)
	used := Memory{MSFC: msfc * kB, MSFU: msfu * kB, Maps: maps, Slab: slab * kB}
	return used, errors.Join(msfcErr, msfuErr, slabErr, mapsErr)
}

// bpfMapBytes adds up the BPF maps that a process has open.
func bpfMapBytes(pid int) (int, error) {
	var total int
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid)) // The pattern is good.
	for _, fd := range descriptors {
		kind, _ := os.Readlink(fd) // It may have been closed meanwhile.
		if kind != "anon_inode:bpf-map" {
			continue
		}
		size, err := readField(strings.Replace(fd, "/fd/", "/fdinfo/", 1), "memlock:")
		if err != nil {
			return 0, err
		}
		total += size
	}
	return total, nil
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
