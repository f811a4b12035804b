// Package monitor finds the alarm conditions that do not follow from the health of bearers.
//
// monitor.go has the two loops that look once a second: one for the process, and one for a term as the leader.
// Each other file has one kind of condition: peers.go, calls.go, capacity.go, store.go, certificates.go and
// clock.go. No check costs more with more bearers.
package monitor

import (
	"context"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

// interval is the time between two checks.
const interval = time.Second

// Settings is what the configuration says.
type Settings struct {
	// HighPriority is the worst ARP level whose refusal is an alarm, or 0 for none.
	HighPriority uint8
	// NearlyFull is the percentage of a limit from which its use is an alarm.
	NearlyFull uint8
	// CertificateNotice is how long before its end a certificate is an alarm.
	CertificateNotice time.Duration

	Policies admission.Policies
	// Files holds our certificates and authorities, and Parties names those whose certificates matter.
	Files   []certs.File
	Parties map[certs.Party]bool
}

func (s *Settings) hasFile(key string) bool {
	return slices.ContainsFunc(s.Files, func(file certs.File) bool { return file.Key == key })
}

// Options is what a monitor needs for the life of the process. No function may block.
type Options struct {
	Alarms *alarm.Manager
	// Settings returns those that are in force.
	Settings func() *Settings
	Store    func() StoreHealth
	// Seen has the certificates of the other parties.
	Seen *certs.Seen
}

// Leader is what a monitor needs of one term as the leader. No function may block.
type Leader struct {
	Peers      func() []mb2server.ExpectedPeer
	Usage      func() map[model.Owner]bearer.OwnerUsage
	LocalTMGIs func() (used, size int)
	Targets    func() []target.Target
	UserPlanes func() []userplane.NodeStatus
}

// Monitor passes conditions to the alarm manager.
type Monitor struct {
	Options
	clock hostClock
}

// New returns a monitor that is not running yet.
func New(options Options) *Monitor {
	return &Monitor{Options: options, clock: hostClock{wall: wallClock, isSynchronised: kernelIsSynchronised}}
}

// RunLocal watches what a standby sees too, until ctx is done.
func (m *Monitor) RunLocal(ctx context.Context) {
	var stores storeCheck
	clock := clockCheck{hostClock: m.clock}
	for {
		settings := m.Settings()
		if step, stepped := clock.checkStep(); stepped {
			m.Alarms.Occurred(step)
		}
		health := m.Store()
		conditions := slices.Concat(
			stores.check(health),
			clock.checkSynchronisation(),
			checkOwnCertificates(settings),
			checkSeenCertificates(settings, m.Seen, certs.Etcd),
		)
		for i := range conditions {
			conditions[i].Local = true
		}
		m.Alarms.Set("host", conditions)
		m.Alarms.ClearAdopted(func(kind alarm.Kind, subject, _ string) bool {
			return kind == alarm.Store && health.isGood() || kind == alarm.Certificate && settings.hasFile(subject)
		})
		if !backoff.Sleep(ctx, interval) {
			return
		}
	}
}

// RunLeader watches what only the leader sees, until ctx is done.
func (m *Monitor) RunLeader(ctx context.Context, leader Leader) {
	var peers peerCheck
	var capacity capacityCheck
	var clocks remoteClockCheck
	for backoff.Sleep(ctx, interval) {
		settings := m.Settings()
		gauges := gaugesOf(leader.Targets())
		nodes := leader.UserPlanes()
		m.Alarms.Set("leader", slices.Concat(
			peers.check(leader.Peers()),
			capacity.check(settings.NearlyFull, slices.Concat(
				quotaLimits(settings.Policies, leader.Usage()),
				tmgiLimits(leader.LocalTMGIs()),
				sessionLimits(gauges),
				portLimits(nodes),
			)),
			clocks.check(gauges, nodes),
			checkSeenCertificates(settings, m.Seen, certs.Peer, certs.Target, certs.NRF),
		))
		// What depends on a user plane, a network or a handshake is not known so early.
		m.Alarms.ClearAdopted(func(kind alarm.Kind, subject, cause string) bool {
			return kind == alarm.Peer && !peers.isMissing(subject) ||
				kind == alarm.Quota ||
				kind == alarm.Capacity && cause == causeTMGIs
		})
	}
}

// gaugesOf returns the gauges of the targets that have any, by their names.
func gaugesOf(targets []target.Target) map[string]target.Gauges {
	all := map[string]target.Gauges{}
	for _, t := range targets {
		network, ok := t.Network.(target.Gauged)
		if ok && !t.Retired {
			all[t.Name] = network.Gauges()
		}
	}
	return all
}
