package record

import (
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func TestARecordSaysIfItsCountsMayBeTooLow(t *testing.T) {
	b := newBearer(1)
	ending := bearer.Transition{ID: b.ID, Was: b}
	restart := func(m *member, run uint32) *member {
		m = start(m.T, setup{dir: m.kill()}).lead(b)
		m.SetRun(b.Node, run)
		return m
	}
	for name, c := range map[string]struct {
		event      func(*member) *member
		incomplete int
	}{
		"a new association": {func(m *member) *member { m.SetRun(b.Node, 1); return m }, 0},
		"another node":      {func(m *member) *member { m.SetRun("other", 2); return m }, 0},
		"an ending":         {func(m *member) *member { m.end(b, ""); return m }, 0},
		"msfc restarts":     {func(m *member) *member { return restart(m, 1) }, 0},
		"msfu restarts":     {func(m *member) *member { m.SetRun(b.Node, 2); return m }, 1},
		"both restart":      {func(m *member) *member { return restart(m, 2) }, 1},
		"no last counts":    {func(m *member) *member { m.Observe(ending); return m }, 1},
		"an unanswered deletion": {func(m *member) *member {
			m.Observe(ending)
			m.AddUsage(b.ID, model.Usage{Final: true, Unanswered: true})
			return m
		}, 1},
		"a kill before the last counts": {func(m *member) *member {
			m.Observe(ending)
			pass(time.Second)
			return start(m.T, setup{dir: m.kill()}).lead()
		}, 1},
	} {
		synctest.Test(t, func(t *testing.T) {
			m := start(t, setup{}).lead()
			m.SetRun(b.Node, 1)
			m.activate(b)
			pass(time.Second)
			m = c.event(m)
			pass(12 * time.Second)
			check.Equal(t, name, m.only(api.RecordBearer).CountsIncomplete, c.incomplete == 1)
			check.Equal(t, name+", in a report", m.report(time.Time{}, time.Time{}).CountsIncomplete, c.incomplete)
		})
	}
}

func TestAFullDiskIsNotTakenForAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now().UTC()
		m := start(t, setup{}).lead()
		b := m.activate(newBearer(1))
		pass(10 * time.Second)
		m.freeBytes.Store(0)
		pass(20 * time.Second)

		page := check.Must(m.List(t.Context(), Query{Limit: 10}))
		check.Contains(t, page.Backlog, "wait in memory", "KiB free")
		report := m.report(began, time.Time{}, api.ByAS)
		check.Equal(t, "the time", report.Items[0].HealthTime, api.HealthTime{Up: 10})
		waiting := api.Uncovered{Since: began.Add(10 * time.Second), Until: time.Now().UTC(), Why: page.Backlog}
		check.Equal(t, "uncovered", report.Uncovered, []api.Uncovered{waiting})

		after := setup{dir: m.kill(), lastRan: time.Now()}
		pass(3 * time.Second)
		m = start(t, after).lead(b)
		check.Equal(t, "the gap", m.only(api.RecordGap).End.Sub(m.only(api.RecordGap).Start), 20*time.Second)
		check.Equal(t, "the start of the outage", m.only(api.RecordOutage).Start, after.lastRan.UTC())
		check.Contains(t, m.only(api.RecordBearer).Text, "at least 0 packets")
		check.Equal(t, "uncovered parts", len(m.report(began, time.Time{}).Uncovered), 1)
	})
}

func TestAReportSaysThatTheFolderWasDeleted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		m := start(t, setup{}).lead()
		pass(time.Second)
		m.end(m.activate(newBearer(1)), "")
		pass(time.Second)
		check.OK(t, os.RemoveAll(m.dir))
		pass(5 * time.Second)
		report := m.report(began, time.Time{})
		check.Equal(t, "uncovered parts", len(report.Uncovered), 1)
		check.Contains(t, report.Uncovered[0].Why, "deleted")
	})
}

func TestTheWaitForFirstEvidenceIsNoFaultOfTheUserPlane(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := start(t, setup{}).lead()
		b := m.activate(newBearer(1))
		for _, wait := range []time.Duration{30 * time.Millisecond, 2 * time.Second} {
			m.setHealth(b, api.Unknown, evidence.UserPlane)
			pass(wait)
			m.setHealth(b, api.Up, "")
			pass(time.Second)
		}
		record := m.only(api.RecordBearer)
		check.Equal(t, "faults", record.Faults, map[string]float64{"user_plane": 2})
		check.Equal(t, "time unknown", record.Unknown, 2.03)
	})
}

func TestAQueryDoesNotWaitForALongSave(t *testing.T) {
	m := start(t, setup{}).lead()
	m.saveMu.Lock()
	defer m.saveMu.Unlock()
	check.Equal(t, "records", len(m.list(api.RecordBearer)), 0)
}
