package dataplane

import (
	"slices"
	"time"

	"golang.org/x/time/rate"
)

// probeInterval also catches the changes that netlink does not announce, such as
// a path MTU or a driver's XDP features.
const probeInterval = time.Second

// followRoutes keeps the plans true to the network until the watcher is closed.
func (e *Engine) followRoutes() {
	var lost uint64
	warning := rate.Sometimes{Interval: time.Minute}
	for next := time.Now().Add(probeInterval); e.watcher.Wait(next); {
		probe := !time.Now().Before(next)
		if probe {
			next = time.Now().Add(probeInterval)
		}
		if before := lost; probe && e.xdp != nil {
			if lost = e.settle(before); lost > before {
				warning.Do(func() {
					e.log.Warn("copies were lost after XDP; see the drops driver_refused and not_copied", "total", lost)
				})
			}
		}
		e.refresh(probe)
	}
}

// settle frees XDP's old plans. It takes and returns the number of copies lost after XDP.
func (e *Engine) settle(before uint64) uint64 {
	settled, lost, err := e.xdp.Settle()
	if err != nil {
		e.log.Error("old XDP plans remain", "error", err)
		return before
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.xdp.Sweep(settled)
	e.resolver.Recheck(lost > before)
	return lost
}

func (e *Engine) refresh(probe bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	changed := map[*exit]bool{}
	for to, x := range e.exits {
		if x.legs == 0 && time.Since(x.released) > exitLinger {
			_ = x.close() // Nothing is waiting to be written.
			delete(e.exits, to)
			continue
		}
		old := x.hop
		x.hop = e.resolve(x, probe)
		if old.Resolving = x.hop.Resolving; old != x.hop {
			changed[x] = true
		}
		if old.Direct() && x.hop.Down != "" {
			e.xdp.Forget(old.Wire.Index)
		}
		if old.Down != x.hop.Down || old.Indirect != x.hop.Indirect {
			e.report(x)
		}
	}
	if len(changed) > 0 || probe && e.xdp != nil {
		for port, b := range e.bearers {
			if b.degraded || slices.ContainsFunc(b.exits, func(x *exit) bool { return changed[x] }) {
				_ = b.port.Set(e.install(port, b)) // It is not the first.
			}
		}
	}
	if e.xdp != nil {
		e.followEntrances()
	}
}

func (e *Engine) followEntrances() {
	entrances, err := e.resolver.Entrances(e.options.Addr, e.options.Interfaces)
	// An address that is gone is likely to come back where it was, and attaching again
	// would reset the NIC.
	if len(entrances) > 0 {
		if fault := e.xdp.Follow(entrances); fault != nil {
			err = fault
		}
	}
	switch {
	case err != nil && err.Error() != e.entranceFault:
		e.entranceFault = err.Error()
		e.log.Warn("MB2-U may be taken by sockets, not XDP", "why", e.entranceFault)
	case err == nil && e.entranceFault != "":
		e.entranceFault = ""
		e.log.Info("MB2-U is taken by XDP again")
	}
}
