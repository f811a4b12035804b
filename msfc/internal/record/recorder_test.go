package record

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func TestFinalCountsGoToTheBearerThatEndedThoughItsFlowIsReused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := start(t, setup{}).lead()
		b := m.activate(newBearer(1))
		m.AddUsage(b.ID, usage(b, 10))
		pass(3 * time.Second)
		m.setHealth(b, api.Down, evidence.Neighbour)
		pass(2 * time.Second)
		m.Observe(bearer.Transition{ID: b.ID, Was: b, Cause: model.ByExpiry})
		m.activate(b)
		m.AddUsage(b.ID, usage(b, 1))
		final := usage(b, 5)
		final.Final = true
		final.Dropped = map[string]uint64{"sender": 2}
		m.AddUsage(b.ID, final)

		records := m.list(api.RecordBearer)
		check.Equal(t, "packets of the new bearer", records[0].Packets, 1)
		check.Equal(t, "cause", records[1].Cause, "expiry")
		check.Equal(t, "duration", records[1].End.Sub(records[1].Start), 5*time.Second)
		traffic := pfcp.Tally{Packets: 15, Bytes: 1500}
		spent := api.HealthTime{Up: 3, Down: 2}
		check.Equal(t, "life", *records[1].BearerLife, api.BearerLife{
			SAIRanges: "1", QCI: 65, Priority: 5, Tally: traffic, HealthTime: spent,
			Dropped: map[string]uint64{"sender": 2},
			Faults:  map[string]float64{"neighbour": 2},
			Legs:    []api.LegLife{{Target: "upf", Tally: traffic, HealthTime: spent}},
		})

		m.Observe(bearer.Transition{ID: b.ID, Was: b})
		pass(12 * time.Second)
		check.Equal(t, "bearers that still wait for their counts", len(m.term.ended), 0)
	})
}

// A request that waited for the lock would hang this test.
func TestARequestDoesNotWaitWhileLivesAreSaved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := start(t, setup{}).lead()
		pass(time.Second)
		m.lockLives()
		b := m.activate(newBearer(1))
		m.AddUsage(b.ID, usage(b, 10))
		m.mu.Unlock()
		check.Equal(t, "the packets in its record", m.only(api.RecordBearer).Packets, 10)
	})
}

func TestRecordsGoOnAfterAKill(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now().UTC()
		m := start(t, setup{}).lead()
		survivor := m.activate(newBearer(1))
		reused := m.activate(newBearer(2))
		m.AddUsage(survivor.ID, usage(survivor, 7))
		m.alarms.Set(alarm.HealthSource, deadTarget())
		m.act("drain")
		pass(10 * time.Second)
		raised := m.only(api.RecordOutage)
		dir := m.kill()

		pass(20 * time.Second)
		reused.Request = "another"
		m = start(t, setup{dir: dir}).lead(survivor, reused)
		m.alarms.Set(alarm.HealthSource, deadTarget())
		m.setHealth(survivor, api.Up, "")
		m.AddUsage(survivor.ID, usage(survivor, 4))
		pass(5 * time.Second)
		m.end(survivor, "")
		m.alarms.Set(alarm.HealthSource, nil)
		pass(10 * time.Second)

		bearers := m.list(api.RecordBearer)
		check.Equal(t, "bearers", len(bearers), 3)
		check.Equal(t, "the start of the one without a record is unknown", bearers[0].StartUnknown, true)
		check.Equal(t, "cause of the one that has gone", bearers[1].Cause, "unknown")
		check.Equal(t, "its end", bearers[1].End, began.Add(10*time.Second))
		check.Equal(t, "start of the survivor", bearers[2].Start, began)
		check.Equal(t, "its packets", bearers[2].Packets, 11)
		check.Equal(t, "its time", bearers[2].HealthTime, api.HealthTime{Up: 15, Unknown: 20})

		outages := m.list(api.RecordOutage)
		check.Equal(t, "outages", len(outages), 2)
		check.Equal(t, "cause", outages[0].Cause, "no_leader")
		check.Equal(t, "time without a leader", outages[0].End.Sub(outages[0].Start), 20*time.Second)
		check.Equal(t, "the outage that went on", outages[1].ID, raised.ID)
		check.Equal(t, "it has ended after the restart", outages[1].End.After(began.Add(35*time.Second)), true)
		check.Equal(t, "act", m.only(api.RecordOperator).Text, "drain by chief: done")

		report := m.report(began, time.Time{}, api.ByTarget)
		check.Equal(t, "uncovered", report.Uncovered, []api.Uncovered{})
		check.Equal(t, "outages of the target", report.Items[0].Outages, 2)
	})
}

func TestTheTimeInWhichTheProcessStoodStillIsUnknown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := start(t, setup{}).lead()
		m.activate(newBearer(1))
		pass(2 * time.Second)
		m.clock.mu.Lock()
		m.clock.base = m.clock.base.Add(-time.Minute)
		m.wallOffset.Store(int64(time.Minute))
		m.clock.mu.Unlock()
		pass(2 * time.Second)
		check.Equal(t, "time", m.only(api.RecordBearer).HealthTime, api.HealthTime{Up: 3, Unknown: 61})
		check.Equal(t, "outage", m.only(api.RecordOutage).Text, "msfc stood still")
	})
}

func TestDamageCostsOnlyTheDamagedRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := start(t, setup{})
		for _, action := range []string{"first", "second", "third"} {
			m.act(action)
		}
		dir := m.kill()
		path := filepath.Join(dir, "events-0000000001.jsonl")
		whole := check.Must(os.ReadFile(path))
		lines := bytes.SplitAfter(whole, []byte("\n"))

		for position := len(lines[0]); position < len(lines[0])+len(lines[1]); position++ {
			damaged := bytes.Clone(whole)
			damaged[position] ^= 0x20
			var actions string
			for _, text := range splitLines(damaged) {
				e, err := decodeLine(text)
				if err == nil && e.Act.Action != "second" {
					actions += e.Act.Action
				}
			}
			check.Equal(t, "the records beside a damaged one", actions, "firstthird")
		}

		whole[50] ^= 1
		check.OK(t, os.WriteFile(path, whole[:len(whole)-20], 0o600))
		m = start(t, setup{dir: dir})
		m.act("fourth")
		m = start(t, setup{dir: m.kill()})
		records := m.list()
		check.Equal(t, "records", len(records), 2)
		check.Contains(t, records[0].Action+records[1].Action, "second", "fourth")
		check.Equal(t, "damaged records, of which a torn one is none", m.writer.damaged.Load(), 1)
	})
}

func TestAFullDiskLosesOnlyWhatTheQueueCannotHoldAndSaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		m := start(t, setup{queueBytes: 16 << 10}).lead()
		pass(time.Second)
		m.freeBytes.Store(100 << 20)
		size := m.writer.bytes.Load()
		const bearers = 100
		for n := range bearers {
			m.end(m.activate(newBearer(n)), "")
		}
		pass(2 * time.Second)
		asked := time.Now()
		m.act("drain")
		check.Equal(t, "the wait of an operator", time.Since(asked), 0)
		check.Equal(t, "alarms", m.alarmCauses(), []string{"disk", "lost"})
		check.Equal(t, "growth on a disk that is nearly full", m.writer.bytes.Load()-size < 1000, true)

		m.freeBytes.Store(1 << 39)
		pass(10 * time.Second)
		check.Equal(t, "alarms with room", m.alarmCauses(), []string{"lost"})
		check.Equal(t, "kept and lost", len(m.list(api.RecordBearer))+int(m.lost()), bearers)
		m.only(api.RecordOperator)
		check.Contains(t, m.only(api.RecordGap).Text, "records were lost")
		check.Contains(t, m.report(began, time.Time{}).Uncovered[0].Why, "records were lost")
	})
}

func TestADiskThatHangsOrIsUnusableDelaysNoBearer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := filepath.Join(t.TempDir(), "records")
		check.OK(t, os.WriteFile(dir, nil, 0o600))
		began := time.Now()
		m := start(t, setup{dir: dir}).lead()
		live := m.activate(newBearer(1))
		check.Equal(t, "the time to start", time.Since(began), 0)
		pass(2 * time.Second)
		check.Contains(t, m.alarms.List()[0].Text, "not a directory")

		check.OK(t, os.Remove(dir))
		pass(5 * time.Second)
		m.only(api.RecordBearer)
		check.OK(t, os.RemoveAll(dir))
		pass(5 * time.Second)
		m.only(api.RecordBearer)

		hang := make(chan struct{})
		m.hang.Store(&hang)
		pass(15 * time.Second)
		began = time.Now()
		m.end(live, model.ByTarget)
		check.Equal(t, "the time to end a bearer", time.Since(began), 0)
		check.Contains(t, m.alarms.List()[0].Text, "has not answered")
		close(hang)
		check.Equal(t, "cause", m.only(api.RecordBearer).Cause, "target")
	})
}

func TestAFloodOfBearersStaysWithinTheSizeAndSparesTheOtherRecords(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const maxBytes = 64 << 10
		began := time.Now()
		m := start(t, setup{limits: Limits{Keep: time.Hour, MaxBytes: maxBytes}}).lead()
		m.act("drain")
		m.activate(newBearer(1000))
		for n := range 250 {
			b := m.activate(newBearer(n))
			pass(60 * time.Millisecond)
			m.end(b, "")
		}
		pass(time.Second)
		var size int64
		for _, file := range check.Must(os.ReadDir(m.dir)) {
			size += check.Must(file.Info()).Size()
		}
		check.Equal(t, "the size is near its limit", size <= maxBytes && size > maxBytes*3/4, true)

		kept := m.list(api.RecordBearer)
		check.Equal(t, "the newest", kept[0].TMGI, tmgiOf(249))
		check.Equal(t, "the oldest is the live one", kept[len(kept)-1].TMGI, tmgiOf(1000))
		m = start(t, setup{dir: m.kill()})
		check.Equal(t, "bearers after a restart", len(m.list(api.RecordBearer)), len(kept))
		m.only(api.RecordOperator)
		check.Contains(t, m.report(began, time.Time{}).Uncovered[0].Why, "deleted")
	})
}

func TestRecordsExpireButNotByAClockThatIsWrongForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const year = 365 * 24 * time.Hour
		limits := Limits{Keep: 5 * time.Minute, MaxBytes: 1 << 30}
		m := start(t, setup{limits: limits}).lead()
		m.act("drain")
		b := m.activate(newBearer(1))
		for _, wrongFor := range []time.Duration{10 * time.Second, 70 * time.Second} {
			m.wallOffset.Store(int64(year))
			pass(wrongFor)
			m.wallOffset.Store(0)
			pass(5 * time.Second)
		}
		m.end(b, "")
		check.Equal(t, "time up", m.only(api.RecordBearer).Up, 90)

		m = start(t, setup{dir: m.kill(), limits: limits, wallOffset: year})
		pass(5 * time.Second)
		m = start(t, setup{dir: m.kill(), limits: limits})
		m.only(api.RecordOperator)

		pass(limits.Keep)
		check.Equal(t, "acts after their time", len(m.list(api.RecordOperator)), 0)
		_, err := os.Stat(filepath.Join(m.dir, "events-0000000001.jsonl"))
		check.Is(t, "their file", err, os.ErrNotExist)
	})
}

func TestASecondProcessStaysOutOfTheFolder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first := start(t, setup{})
		first.act("drain")
		second := start(t, setup{dir: first.dir})
		pass(2 * time.Second)
		check.Contains(t, second.alarms.List()[0].Text, "in use by another msfc")
	})
}

func FuzzLinesAreSplitWithoutLossAndCanBeShown(f *testing.F) {
	f.Add([]byte(`{"id":"00dc6acfac000000000000000002","kind":"bearer","bearer":{"spans":[{"sais":"1-3","use":{}}]}}`))
	f.Add([]byte(`{"kind":"outage","alarm":{}}`))
	f.Add([]byte(`{"bearer":{}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		data := []byte(lineStart + sumOf(body) + lineMiddle + string(body) + lineEnd)
		var joined []byte
		for _, text := range splitLines(append(data, body...)) {
			joined = append(joined, text...)
			e, err := decodeLine(text)
			if err != nil {
				continue
			}
			itemOf(e)
			describe(e, present{now: 1})
			if e.Bearer != nil {
				newRows(period{until: never}, api.Groupings()).addBearer(e, e.Bearer.Spans)
			}
		}
		check.Equal(t, "the lines together", joined, append(data, body...))
	})
}
