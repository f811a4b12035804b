package record

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// member is one process with a recorder, on the fake clock of a synctest bubble.
type member struct {
	*testing.T
	*Recorder
	dir  string
	stop func()
	// freeBytes is what its disk has left of 1 TiB, and wallOffset is how wrong its clock is.
	freeBytes, wallOffset atomic.Int64
	// hang, unless it is nil, holds up the disk until it is closed.
	hang atomic.Pointer[chan struct{}]
}

type setup struct {
	dir, name  string
	limits     Limits
	journal    Journal
	wallOffset time.Duration
	queueBytes int
	lastRan    time.Time
}

func start(t *testing.T, s setup) *member {
	if s.dir == "" {
		s.dir = t.TempDir()
	}
	if s.limits == (Limits{}) {
		s.limits = Limits{Keep: 90 * 24 * time.Hour, MaxBytes: 1 << 30}
	}
	log := slog.New(slog.DiscardHandler)
	alarms := alarm.NewManager(log)
	m := &member{T: t, dir: s.dir}
	m.Recorder = New(Options{
		Dir: s.dir, Limits: s.limits, Member: "msfc" + s.name, LastRan: s.lastRan, Alarms: alarms, Log: log,
	})

	m.freeBytes.Store(1 << 39)
	m.writer.diskSpace = func(string) store.Space {
		hang := m.hang.Load()
		if hang != nil {
			<-*hang
		}
		return store.Space{Size: 1 << 40, Free: m.freeBytes.Load()}
	}
	m.wallOffset.Store(int64(s.wallOffset))
	m.clock = newClock(func() time.Time { return time.Now().Add(time.Duration(m.wallOffset.Load())) })
	m.writer.clock = m.clock
	if s.queueBytes > 0 {
		m.writer.queue.limit = s.queueBytes
	}

	stopRecorder := m.Start(s.journal)
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { alarms.Run(ctx) })
	m.stop = sync.OnceFunc(func() {
		cancel()
		running.Wait()
		stopRecorder()
	})
	t.Cleanup(m.stop)
	return m
}

func (m *member) lead(bearers ...model.Bearer) *member {
	m.Lead(slices.Values(bearers))
	m.awaitResume(m.Context())
	return m
}

// kill returns a folder with what a kill at this moment would leave.
func (m *member) kill() string {
	synctest.Wait()
	dir := m.TempDir()
	check.OK(m, os.CopyFS(dir, os.DirFS(m.dir)))
	m.stop()
	return dir
}

// pass lets time pass on the fake clock.
func pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

func tmgiOf(n int) tmgimap.TMGI {
	return check.Must(tmgimap.New(uint32(0x100+n), check.Must(tmgimap.ParsePLMN("001-01"))))
}

// newBearer returns a bearer of as1 in SAI 1, with a leg toward upf.
func newBearer(n int) model.Bearer {
	return model.Bearer{
		ID:      model.ID{TMGI: tmgiOf(n), Flow: 1},
		Owner:   "as1",
		State:   model.Active,
		QoS:     model.QoS{QCI: 65, ARP: model.ARP{Level: 5}},
		Area:    area.Area{SAIs: []uint16{1}},
		Node:    "127.0.0.2:8805",
		Request: fmt.Sprint("request-", n),
		Legs:    []model.Leg{legTo("upf")},
	}
}

func legTo(target string) model.Leg {
	return model.Leg{Target: target, Desired: model.Desired{Wanted: true}}
}

func (m *member) activate(b model.Bearer) model.Bearer {
	m.Observe(bearer.Transition{ID: b.ID, Now: b})
	m.setHealth(b, api.Up, "")
	return b
}

func (m *member) setHealth(b model.Bearer, health api.Health, cause evidence.Cause) {
	var legs []LegHealth
	for _, leg := range b.Legs {
		legs = append(legs, LegHealth{Target: leg.Target, Health: health, Cause: cause})
	}
	m.SetHealth(b.ID, health, cause, legs)
}

// usage is some packets of 100 bytes, all of which are sent to each target.
func usage(b model.Bearer, packets uint64) model.Usage {
	traffic := model.Traffic{Packets: packets, Bytes: 100 * packets}
	u := model.Usage{Received: traffic, Sent: map[string]model.Traffic{}}
	for _, leg := range b.Legs {
		u.Sent[leg.Target] = traffic
	}
	return u
}

func (m *member) end(b model.Bearer, cause model.Cause) {
	m.Observe(bearer.Transition{ID: b.ID, Was: b, Cause: cause})
	m.AddUsage(b.ID, model.Usage{Final: true})
}

func (m *member) list(kinds ...api.RecordKind) []api.Record {
	m.Helper()
	page, err := m.List(m.Context(), Query{Kinds: kinds, Limit: 100_000})
	check.OK(m, err)
	return page.Items
}

func (m *member) only(kind api.RecordKind) api.Record {
	m.Helper()
	records := m.list(kind)
	if len(records) != 1 {
		m.Fatalf("want one record of kind %s, got %+v", kind, records)
	}
	return records[0]
}

func (m *member) report(since, until time.Time, by ...api.Grouping) api.Report {
	m.Helper()
	report, err := m.Report(m.Context(), ReportQuery{By: by, Since: since, Until: until})
	check.OK(m, err)
	return report
}

func (m *member) act(action string) {
	m.RecordAct(m.Context(), Act{Action: action, User: "chief", From: "192.0.2.7:4000", Result: "done"})
}

func (m *member) alarmCauses() (causes []string) {
	for _, a := range m.alarms.List() {
		causes = append(causes, a.Cause)
	}
	slices.Sort(causes)
	return causes
}

func deadTarget() []alarm.Condition {
	return []alarm.Condition{{
		Kind: alarm.Target, Subject: "upf", Target: "upf", Cause: "neighbour",
		Severity: api.SeverityMajor, Text: "no ARP",
	}}
}
