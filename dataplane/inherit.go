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

// The revisions that no caller's bearer has.
const (
	revisionNeverSet = 0
	revisionRemoved  = math.MaxUint64
)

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
		isForwarded := e.hasXDPState(port) && e.xdp.State(port).Setting.Load() != 0
		if isForwarded && e.bearers[port] == nil {
			ports = append(ports, port)
		}
	}
	return ports
}

// hasXDPState reports whether XDP's maps are open, and have an entry for a port.
func (e *Engine) hasXDPState(port uint16) bool { return e.xdp != nil && !e.closed && e.inRange(port) }

// SetRevision leaves a number with a port's bearer, for [Engine.Outdated].
func (e *Engine) SetRevision(port uint16, revision uint64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.hasXDPState(port) {
		e.xdp.State(port).Revision.Store(revision)
	}
}

// Outdated reports whether the port is known to have another revision, or to have been
// removed. A caller whose records were written late thus undoes no later change.
func (e *Engine) Outdated(port uint16, revision uint64) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.hasXDPState(port) {
		return false
	}
	known := e.xdp.State(port).Revision.Load()
	return known != revisionNeverSet && known != revision
}

func (e *Engine) removeFromXDP(port uint16) {
	if e.hasXDPState(port) {
		e.xdp.State(port).Revision.Store(revisionRemoved)
		e.xdp.Remove(port)
	}
}

// awaitsTakeOver reports whether an earlier engine's XDP program is forwarding in our place.
func (e *Engine) awaitsTakeOver() bool {
	return e.oldPins != nil || (e.xdp != nil && e.xdp.AwaitsTakeOver())
}

// TakeOver replaces an earlier engine's program whose maps could not be adopted, if there is
// one. Until then that program forwards as it did, so call it once every bearer is put.
func (e *Engine) TakeOver() error {
	e.mu.Lock()
	closed := e.closed
	waiting := e.awaitsTakeOver()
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

// stopInheritedIfIPsec ends what is forwarded by an earlier engine's plans, if the host has an
// IPsec policy. Nothing tells whether that covers them, and they would leave in the clear.
func (e *Engine) stopInheritedIfIPsec() {
	outgoing, incoming, _ := e.resolver.Policies() // What cannot be read is not known to be there.
	if outgoing+incoming == 0 || e.knowsAllBearers {
		return
	}

	e.mustTakeOverEarly = e.awaitsTakeOver()
	ports := e.inherited()
	for _, port := range ports {
		e.xdp.Remove(port)
	}
	if len(ports) > 0 {
		e.log.Warn("bearers that only XDP knows are silent until they are restored, "+
			"since an IPsec policy may cover them",
			"bearers", len(ports))
	}
}

func (e *Engine) takeOverEarlyIfDue() {
	e.mu.Lock()
	due := e.mustTakeOverEarly
	e.mustTakeOverEarly = false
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
	if err := e.removeOldPins(); err != nil {
		return err
	}
	if e.xdp != nil && e.xdp.AwaitsTakeOver() {
		view := e.newScan(route.IgnoreNeighbours).view
		ingressNICs, err := e.ingressNICsAtStart(view)
		if err != nil {
			return err
		}
		if err := e.xdp.TakeOver(ingressNICs); err != nil {
			return err
		}
	}
	e.reconcile(onRequest)
	e.watcher.Wake()
	e.log.Info("the XDP program of an earlier run is replaced", "engine", e.Kind(), "bearers", len(e.bearers))
	return nil
}

// lockOldPins returns nil if there are no pins. It takes pins that we may not read for another user's.
func lockOldPins(dir string) (*xdp.OldPins, error) {
	if !canPin(dir) {
		return nil, nil
	}
	oldPins, err := xdp.LockOldPins(dir)
	if errors.Is(err, fs.ErrPermission) {
		return nil, nil
	}
	return oldPins, err
}

func canPin(dir string) bool { return dir != "" && xdp.CanPin(dir) == nil }

func (e *Engine) removeOldPins() error {
	if err := e.oldPins.Remove(); err != nil {
		return fmt.Errorf("remove the XDP program of an earlier run: %w", err)
	}
	err := e.oldPins.Close()
	e.oldPins = nil
	return err
}

// Unload stops the forwarding that an earlier engine left pinned in dir, and takes its programs off every NIC.
func Unload(dir string) error {
	oldPins, err := xdp.LockOldPins(dir)
	if err != nil {
		return err
	}
	removeErr := oldPins.Remove()
	return errors.Join(removeErr, oldPins.Close())
}
