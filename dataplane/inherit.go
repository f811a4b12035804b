package dataplane

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"

	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/dataplane/internal/xdp"
)

// removed is the revision of a port whose bearer has ended. One that never had any has 0.
const removed = math.MaxUint64

// Inherited returns the ports that XDP forwards as an earlier engine left them. Each goes
// on until it is put, which loses no packet, or removed.
func (e *Engine) Inherited() []uint16 {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.inherited()
}

func (e *Engine) inherited() (ports []uint16) {
	for number := int(e.options.Ports[0]); number <= int(e.options.Ports[1]); number++ {
		port := uint16(number)
		if e.inXDP(port) && e.bearers[port] == nil && e.xdp.Account(port).Setting.Load() != 0 {
			ports = append(ports, port)
		}
	}
	return ports
}

func (e *Engine) inXDP(port uint16) bool { return e.xdp != nil && !e.closed && e.inRange(port) }

// SetRevision leaves a number with a port's bearer, for [Engine.Outdated].
func (e *Engine) SetRevision(port uint16, revision uint64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.inXDP(port) {
		e.xdp.Account(port).Revision.Store(revision)
	}
}

// Outdated reports whether the port is known to have another revision, or to have been
// removed. A caller whose records were written late thus undoes no later change.
func (e *Engine) Outdated(port uint16, revision uint64) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.inXDP(port) {
		return false
	}
	known := e.xdp.Account(port).Revision.Load()
	return known != 0 && known != revision
}

func (e *Engine) unpoint(port uint16) {
	if e.inXDP(port) {
		e.xdp.Account(port).Revision.Store(removed)
		e.xdp.Remove(port)
	}
}

func (e *Engine) waiting() bool { return e.remains != nil || e.xdp != nil && e.xdp.Waiting() }

// TakeOver replaces an earlier engine's program whose maps could not be adopted, if there is
// one. Until then that program forwards as it did, so call it once every bearer is put.
func (e *Engine) TakeOver() error {
	e.mu.Lock()
	closed := e.closed
	waiting := e.waiting()
	if !closed && !e.knowsAllBearers {
		e.knowsAllBearers = true
		e.watcher.Wake()
	}
	e.mu.Unlock()
	switch {
	case closed:
		return net.ErrClosed
	case waiting:
		return e.replaceEarlierProgram()
	}
	return nil
}

// distrustInherited ends what is forwarded by an earlier engine's plans, if the host has an
// IPsec policy. Nothing tells whether that covers them, and they would leave in the clear.
func (e *Engine) distrustInherited() {
	outgoing, incoming, _ := e.resolver.Policies() // What cannot be read is not known to be there.
	if outgoing+incoming == 0 || e.knowsAllBearers {
		return
	}
	e.distrustsInherited = e.waiting()
	ports := e.inherited()
	for _, port := range ports {
		e.xdp.Remove(port)
	}
	if len(ports) > 0 {
		e.log.Warn("bearers that only XDP knows are silent until they are restored, since an IPsec policy may cover them", "bearers", len(ports))
	}
}

func (e *Engine) takeOverIfDistrusted() {
	e.mu.Lock()
	due := e.distrustsInherited
	e.distrustsInherited = false
	e.mu.Unlock()
	if !due {
		return
	}
	e.log.Warn("the XDP program of an earlier run is replaced early, since an IPsec policy may cover what it sends")
	err := e.replaceEarlierProgram()
	if err != nil && !errors.Is(err, net.ErrClosed) {
		e.log.Error("the XDP program of an earlier run goes on forwarding", "error", err)
	}
}

func (e *Engine) replaceEarlierProgram() error {
	e.attaching.Lock()
	defer e.attaching.Unlock()
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return net.ErrClosed
	}
	if err := e.removeRemains(); err != nil {
		return err
	}
	if e.xdp != nil && e.xdp.Waiting() {
		entrances, err := e.findEntrances(e.newPass(route.IgnoreNeighbours).view)
		if err != nil {
			return err
		}
		if err := e.xdp.TakeOver(entrances); err != nil {
			return err
		}
	}
	e.follow(onRequest)
	e.watcher.Wake()
	e.log.Info("the XDP program of an earlier run is replaced", "engine", e.Kind(), "bearers", len(e.bearers))
	return nil
}

// findRemains takes pins that we may not read for another user's.
func findRemains(dir string) (*xdp.Remains, error) {
	if dir == "" || xdp.CanPin(dir) != nil {
		return nil, nil
	}
	remains, err := xdp.FindRemains(dir)
	if errors.Is(err, fs.ErrPermission) {
		return nil, nil
	}
	return remains, err
}

func (e *Engine) removeRemains() error {
	if err := e.remains.Remove(); err != nil {
		return fmt.Errorf("remove the XDP program of an earlier run: %w", err)
	}
	remains := e.remains
	e.remains = nil
	return remains.Close()
}

// Unload stops the forwarding that an earlier engine left pinned in dir, and takes its programs off every NIC.
func Unload(dir string) error {
	remains, err := xdp.FindRemains(dir)
	if err != nil {
		return err
	}
	return errors.Join(remains.Remove(), remains.Close())
}
