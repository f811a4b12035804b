package monitor

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
	"github.com/msf-gateway/msf/test/check"
)

const peerAbsent = "critical peer " + as + " absent"

func (r *rig) setPeer(peer mb2server.ExpectedPeer) {
	peer.Host = as
	r.change(func(w *world) { w.peers = []mb2server.ExpectedPeer{peer} })
}

func TestAPeerHasTimeToComeAndLittleToReturn(t *testing.T) {
	withMonitor(t, func(r *rig) {
		r.setPeer(mb2server.ExpectedPeer{Absence: mb2server.NotConnected})
		r.expectAfter(25 * time.Second)
		r.expectAfter(time.Second, peerAbsent)
		r.expectText("has not connected")
		r.setPeer(mb2server.ExpectedPeer{})
		r.expectAfter(3 * time.Second)

		r.setPeer(mb2server.ExpectedPeer{Absence: mb2server.NotConnected})
		r.expectAfter(3 * time.Second)
		r.expectAfter(time.Second, peerAbsent)
		r.expectText("has ended")
		r.change(func(w *world) { w.peers = nil })
		r.expectAfter(longEnough)
	})
}

func TestAnAdoptedAlarmClearsOnceItIsKnownToBeMended(t *testing.T) {
	withMonitor(t, func(r *rig) {
		r.setPeer(mb2server.ExpectedPeer{Absence: mb2server.NotConnected})
		r.change(func(w *world) { w.settings.Files = []certs.File{{Key: "diameter.tls.cert"}} })
		unknown := []string{
			peerAbsent,
			"critical store state.dir not_writable",
			"major capacity core max_sessions",
			"major certificate " + as + " expiring",
			"major refused_call " + as + " quota",
		}
		mended := []string{
			"critical peer removed.example.net absent",
			"critical certificate diameter.tls.cert expired",
			"major quota " + as + " max_bearers",
			"minor capacity tmgi.service_ids tmgis",
		}
		var adopted []api.Alarm
		for _, line := range slices.Concat(unknown, mended) {
			a := api.Alarm{ID: line, Text: "text", Remedy: "remedy"}
			check.Must(fmt.Sscan(line, &a.Severity, &a.Kind, &a.Subject, &a.Cause))
			adopted = append(adopted, a)
		}
		r.Alarms.Adopt(adopted)
		r.expectAfter(3*time.Second, slices.Clone(unknown)...)

		r.setPeer(mb2server.ExpectedPeer{})
		r.change(func(w *world) { w.store.Space = store.Space{Size: 1 << 40, Free: 1 << 39} })
		r.expectAfter(3*time.Second, unknown[2:]...)
	})
}

func TestAPeerThatCameAndWentBetweenTwoChecksIsMissedAtOnce(t *testing.T) {
	withMonitor(t, func(r *rig) {
		r.setPeer(mb2server.ExpectedPeer{Absence: mb2server.NotConnected, HasConnected: true})
		r.expectAfter(4*time.Second, peerAbsent)
	})
}

func TestRefusedCallsOfHighPriorityAreOneAlarmForEachCause(t *testing.T) {
	withMonitor(t, func(r *rig) {
		refuse := func(level uint8, cause string) {
			r.Refused(mb2server.Refusal{Peer: as, Level: level, Cause: cause, Err: model.ErrQuota})
		}
		refuse(0, "quota")
		refuse(3, "quota")
		r.expectAfter(longEnough)

		for range 1000 {
			refuse(2, "quota")
		}
		check.Equal(r, "the occurrences", r.Alarms.List()[0].Occurrences, 1000)
		refuse(1, "overload")
		scheduled := model.Bearer{State: model.Scheduled, QoS: model.QoS{ARP: model.ARP{Level: 1}}}
		r.Observe(bearer.Transition{Owner: as, Was: scheduled, Cause: model.ByTarget})
		const refused = "major refused_call " + as
		r.expectAfter(0, refused+" quota", refused+" overload", refused+" start_failed")
		r.expectAfter(5 * time.Minute)
	})
}

func TestOnlyAnExpiryThatEndsABearerIsAnAlarm(t *testing.T) {
	withMonitor(t, func(r *rig) {
		active := model.Bearer{State: model.Active}
		r.Observe(bearer.Transition{Owner: as, Cause: model.ByExpiry})
		r.Observe(bearer.Transition{Owner: as, Was: active})
		r.Observe(bearer.Transition{Owner: as, Was: active, Cause: model.ByOperator})
		r.expectAfter(0)

		r.Observe(bearer.Transition{Owner: as, Was: active, Cause: model.ByExpiry})
		r.expectAfter(0, "major lost_bearer "+as+" expiry")
		r.expectAfter(5 * time.Minute)
	})
}

func TestEachLimitIsRaisedAt80PercentAndClearedBelow70(t *testing.T) {
	limits := map[string]func(w *world, used int){
		"quota " + as + " max_tmgis":      func(w *world, used int) { w.usage.TMGIs = used },
		"quota " + as + " max_bearers":    func(w *world, used int) { w.usage.Bearers = used },
		"quota " + as + " max_bitrate":    func(w *world, used int) { w.usage.Bitrate = uint64(used) },
		"quota " + as + " max_peak_rate":  func(w *world, used int) { w.usage.PeakRate = uint64(used) },
		"capacity tmgi.service_ids tmgis": func(w *world, used int) { w.localTMGIs = used },
		"capacity core max_sessions": func(w *world, used int) {
			w.core = target.Gauges{Sessions: used, MaxSessions: 100}
		},
		"capacity node ports": func(w *world, used int) {
			w.node = userplane.NodeStatus{Name: "node", PortsUsed: used, Capacity: 100}
		},
	}
	policy := admission.Policy{MaxTMGIs: 100, MaxBearers: 100, MaxBitrate: 100, MaxPeakRate: 100}
	for name, use := range limits {
		withMonitor(t, func(r *rig) {
			expectAt := func(used int, want ...string) {
				r.Helper()
				r.change(func(w *world) { use(w, used) })
				r.expectAfter(longEnough, want...)
			}
			r.change(func(w *world) { w.settings.Policies = admission.Policies{as: policy} })
			expectAt(79)
			expectAt(80, "minor "+name)
			expectAt(100, "major "+name)
			expectAt(70, "minor "+name)
			expectAt(69)
		})
	}
}

func TestPortsThatCannotBeSeenAreNotTakenForFree(t *testing.T) {
	withMonitor(t, func(r *rig) {
		r.change(func(w *world) { w.node = userplane.NodeStatus{Name: "node", PortsUsed: 90, Capacity: 100} })
		r.expectAfter(time.Second, "minor capacity node ports")
		r.change(func(w *world) { w.node = userplane.NodeStatus{Name: "node", Capacity: 100, NoEvidence: "gone"} })
		r.expectAfter(longEnough, "minor capacity node ports")
		r.change(func(w *world) { w.node.Name = "another" })
		r.expectAfter(longEnough)
	})
}

func TestASmallLimitIsAnAlarmOnlyWhenFullAndNoLimitNever(t *testing.T) {
	withMonitor(t, func(r *rig) {
		r.change(func(w *world) {
			w.settings.Policies = admission.Policies{as: {MaxBearers: 2}}
			w.usage.Usage = admission.Usage{TMGIs: 1000, Bearers: 2}
			w.core.Sessions = 1000
		})
		r.expectAfter(time.Second, "major quota "+as+" max_bearers")
		r.expectText("2 of 2 bearers")
		r.change(func(w *world) { w.usage.Bearers = 1 })
		r.expectAfter(longEnough)
	})
}

func TestTheStoreHasOneAlarmForItsWorstFault(t *testing.T) {
	withMonitor(t, func(r *rig) {
		set := func(free int64, unwritable, unreachable error) {
			space := store.Space{Size: 1000, Free: free}
			r.change(func(w *world) {
				w.store = StoreHealth{IsEtcd: true, Space: space, Unwritable: unwritable, Unreachable: unreachable}
			})
		}
		fault := errors.New("a fault")
		set(310, nil, fault)
		r.expectAfter(3 * time.Second)
		set(310, nil, nil)
		r.expectAfter(longEnough)

		set(0, fault, nil)
		r.expectAfter(3 * time.Second)
		r.expectAfter(time.Second, "critical store state.etcd not_writable")

		set(290, nil, nil)
		r.expectAfter(longEnough, "minor store state.etcd nearly_full")
		set(0, fault, nil)
		r.expectAfter(longEnough, "critical store state.etcd not_writable")
		set(0, fault, fault)
		r.expectAfter(longEnough, "critical store state.etcd unreachable")
		check.Equal(r, "it stays with a standby", r.Alarms.List()[0].Local, true)
		set(310, nil, nil)
		r.expectAfter(longEnough, "minor store state.etcd nearly_full")
		set(350, nil, nil)
		r.expectAfter(longEnough)
	})
}

func TestAStepOfTheClockIsAnAlarmForSomeTime(t *testing.T) {
	withMonitor(t, func(r *rig) {
		r.change(func(w *world) { w.clockSkew = time.Second })
		r.expectAfter(longEnough)
		r.change(func(w *world) { w.clockSkew -= time.Hour })
		r.expectAfter(time.Second, "minor clock msfc stepped")
		r.expectText("back by 1h0m0s")
		r.expectAfter(5 * time.Minute)
	})
}

func TestOnlyAClockThatWasSynchronisedIsMissed(t *testing.T) {
	withMonitor(t, func(r *rig) {
		r.expectAfter(5 * time.Minute)
		r.change(func(w *world) { w.isSynchronised = true })
		r.expectAfter(longEnough)
		r.change(func(w *world) { w.isSynchronised = false })
		r.expectAfter(longEnough)
		r.expectAfter(longEnough, "minor clock msfc unsynchronised")
		r.change(func(w *world) { w.isSynchronised = true })
		r.expectAfter(longEnough)
	})
}

func TestAnotherClockThatIsFarFromOursIsAnAlarm(t *testing.T) {
	withMonitor(t, func(r *rig) {
		expectAt := func(offset time.Duration, want ...string) {
			r.Helper()
			r.change(func(w *world) { w.core.ClockOffset = offset })
			r.expectAfter(longEnough, want...)
		}
		expectAt(9 * time.Second)
		expectAt(-time.Minute, "minor clock core offset")
		r.expectText("1m0s behind")
		expectAt(6*time.Second, "minor clock core offset")
		expectAt(4 * time.Second)

		r.change(func(w *world) { w.node = userplane.NodeStatus{Name: "node", ClockOffset: time.Hour} })
		r.expectAfter(longEnough, "minor clock node offset")
		r.change(func(w *world) { w.node.ClockOffset = 0 })
		r.expectAfter(longEnough)
	})
}
