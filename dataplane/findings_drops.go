package dataplane

import (
	"slices"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/dropwatch"
)

// reviewDrops updates the findings that come from the bearers' drop counters. It goes through all
// bearers only if something has been dropped.
func (e *Engine) reviewDrops(now time.Time, hasDropped bool) {
	e.findings.mustScanDrops = e.findings.mustScanDrops || hasDropped
	if e.findings.mustScanDrops && !now.Before(e.findings.nextDropScan) {
		e.scanForDrops()
	}
	for port, b := range e.findings.dropping {
		e.updateDrops(port, b, now)
	}
}

// scanForDrops also sets the pause until the next scan, since anyone can cause a stream of drops.
func (e *Engine) scanForDrops() {
	const pauseFactor, maxPause = 50, 800 * time.Millisecond
	began := time.Now()
	for port, b := range e.bearers {
		e.watchIfDropping(port, b)
	}
	e.findings.mustScanDrops = false
	e.findings.nextDropScan = began.Add(min(pauseFactor*time.Since(began), maxPause))
}

func (e *Engine) watchIfDropping(port uint16, b *bearer) {
	drops := b.version.State.Drops()
	if b.drops.HasSeen(&drops) {
		return
	}
	if b.drops == nil {
		b.drops = &dropwatch.Bearer{}
	}
	e.findings.dropping[port] = b
}

func (e *Engine) updateDrops(port uint16, b *bearer, now time.Time) {
	changed := b.drops.Update(b.sampleDrops(), now)
	if b.drops.IsOver() {
		delete(e.findings.dropping, port)
	}
	if !changed {
		return
	}
	e.findings.changed[port] = true
	finding := b.drops.Ingress()
	if finding.IsFault() {
		e.findings.dropLog.Do(func() {
			e.log.Warn("a bearer's media is dropped", "port", port, "cause", finding.Cause, "why", finding.Text)
		})
	}
}

func (b *bearer) sampleDrops() dropwatch.Sample {
	state := b.version.State
	// The address is written before its drop is counted, so it is read after.
	drops := state.Drops()
	return dropwatch.Sample{
		Drops:         drops,
		Received:      state.TotalReceived().Packets,
		RefusedSender: state.RefusedSender.Load(),
	}
}

// forgetRefusals ends the findings about media that a bearer refused by senders or a rate that it no longer has.
func (e *Engine) forgetRefusals(port uint16, b *bearer, before *Bearer) {
	sendersChanged := !slices.Equal(before.Senders, b.version.Senders)
	rateChanged := before.MaxBitrate != b.version.MaxBitrate || before.Burst != b.version.Burst
	if !sendersChanged && !rateChanged {
		return
	}
	// Drops that no round has seen yet are of the past too.
	e.watchIfDropping(port, b)
	if b.drops == nil {
		return
	}
	e.updateDrops(port, b, time.Now())
	if sendersChanged {
		b.drops.ForgetSender()
	}
	if rateChanged {
		b.drops.ForgetRate()
	}
}
