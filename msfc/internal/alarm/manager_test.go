package alarm

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
)

// rig is a running manager and what its subscriber has heard. It needs a synctest bubble.
type rig struct {
	*Manager
	mu    sync.Mutex
	heard []api.Alarm
}

func newRig(t *testing.T) *rig {
	r := &rig{Manager: NewManager(slog.New(slog.DiscardHandler))}
	r.Subscribe(func(a api.Alarm) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.heard = append(r.heard, a)
	})
	var running sync.WaitGroup
	running.Go(func() { r.Run(t.Context()) })
	t.Cleanup(running.Wait)
	return r
}

// after lets some time pass, and returns what has been heard since the last call.
func (r *rig) after(d time.Duration) []api.Alarm {
	time.Sleep(d)
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	heard := r.heard
	r.heard = nil
	return heard
}

// summary gives each raise as +subject, and each clear as -subject.
func summary(alarms []api.Alarm) string {
	var words []string
	for _, a := range alarms {
		sign := "+"
		if isCleared(a) {
			sign = "-"
		}
		words = append(words, sign+a.Subject)
	}
	return strings.Join(words, " ")
}

func deadTarget(name string) Condition {
	return Condition{Kind: Target, Subject: name, Cause: "no_neighbour", Severity: api.SeverityMajor, Text: "dead"}
}

func deadTargets(names ...string) (conditions []Condition) {
	for _, name := range names {
		conditions = append(conditions, deadTarget(name))
	}
	return conditions
}

func wrongClock() Condition {
	return Condition{Kind: "clock", Subject: "clock", Cause: "stepped", Severity: api.SeverityMinor, Local: true}
}

func TestOneConditionIsOneAlarm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.Set("a", deadTargets("upf", "upf"))
		first := r.after(0)
		check.Equal(t, "at once", summary(first), "+upf")

		changed := deadTarget("upf")
		changed.Text = "still dead"
		changed.Bearers = 50_000
		r.Set("a", []Condition{changed})
		r.Set("b", []Condition{changed})
		r.Set("a", nil)
		check.Equal(t, "while one source has it", summary(r.after(time.Hour)), "")
		check.Equal(t, "bearers", r.List()[0].Bearers, 50_000)
		check.Equal(t, "occurrences", r.List()[0].Occurrences, 1)

		r.Set("b", nil)
		check.Equal(t, "within the hold time", summary(r.after(firstHold-time.Millisecond)), "")
		last := r.after(time.Millisecond)
		check.Equal(t, "after it", summary(last), "-upf")
		check.Equal(t, "the ID", last[0].ID, first[0].ID)
		check.Equal(t, "the text", last[0].Text, "still dead")
		check.Equal(t, "alarms", len(r.List()), 0)
	})
}

func TestOnlyANewHighOfSeverityIsNotified(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		c := deadTarget("upf")
		for _, c.Severity = range []api.Severity{"major", "minor", "major", "critical", "major", "critical", "minor"} {
			r.Set("a", []Condition{c})
		}
		heard := r.after(0)
		check.Equal(t, "raises", summary(heard), "+upf +upf")
		check.Equal(t, "the second", heard[1].Severity, api.SeverityCritical)
		check.Equal(t, "its ID", heard[1].ID, heard[0].ID)
		check.Equal(t, "the present severity", r.List()[0].Severity, api.SeverityMinor)
	})
}

func TestAFlappingConditionDoesNotFlood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		for seed := range uint64(50) {
			random := rand.New(rand.NewPCG(seed, 0))
			var heard []api.Alarm
			for range 20 {
				present := time.Duration(random.Int64N(int64(3 * time.Second)))
				r.Set("a", deadTargets("upf"))
				heard = append(heard, r.after(present)...)
				r.Set("a", nil)
				heard = append(heard, r.after(3*time.Second-present)...)
			}
			check.Contains(t, r.List()[0].Text, "dead (flapping: it has come back 19 times")

			heard = append(heard, r.after(8*time.Second)...)
			got := summary(heard)
			if got != "+upf -upf" && got != "+upf -upf +upf -upf" {
				t.Fatalf("seed %d: 20 flaps in a minute gave %s", seed, got)
			}
			var occurrences int
			for i := 1; i < len(heard); i += 2 {
				occurrences += heard[i].Occurrences
			}
			check.Equal(t, "occurrences", occurrences, 20)
			r.after(forgetAfter)
		}
	})
}

func TestTheHoldTimeGrowsWithSlowFlapsAndStartsAnew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		var raises int
		for range 100 {
			r.Set("a", deadTargets("upf"))
			r.Set("a", nil)
			raises += strings.Count(summary(r.after(time.Minute)), "+")
		}
		check.Equal(t, "raises, with hold times from 2 s to 64 s", raises, 6)

		r.Set("a", deadTargets("upf"))
		r.after(forgetAfter)
		r.Set("a", nil)
		check.Equal(t, "once it has been steady", summary(r.after(firstHold)), "-upf")
	})
}

func TestSomethingMomentaryClearsByItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.Occurred(deadTarget("as1"))
		check.Equal(t, "first", summary(r.after(time.Minute)), "+as1")
		r.Occurred(deadTarget("as1"))
		check.Equal(t, "again", summary(r.after(momentaryHold-time.Second)), "")
		heard := r.after(time.Second)
		check.Equal(t, "at last", summary(heard), "-as1")
		check.Equal(t, "occurrences", heard[0].Occurrences, 2)
	})
}

func TestOneSourceCannotPushOutAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		var many []Condition
		for i := range maxPerGroup + 7 {
			many = append(many, deadTarget(fmt.Sprint(i)))
			r.Occurred(Condition{Kind: "refused", Subject: fmt.Sprint(i), Severity: api.SeverityWarning})
		}
		many[len(many)-1].Severity = api.SeverityCritical
		r.Set("a", many)
		r.Set("b", deadTargets("other"))

		alarms := r.List()
		check.Equal(t, "alarms", len(alarms), 2*(maxPerGroup+1)+1)
		check.Equal(t, "the most severe", alarms[0].Subject, "1006")
		check.Contains(t, fmt.Sprint(alarms), " other ", "of the kind target; 7 more", "of the kind refused")

		r.Set("a", nil)
		r.Set("b", nil)
		r.after(momentaryHold)
		check.Equal(t, "alarms at the end", len(r.List()), 0)
	})
}

func TestLongTextsAreCutBetweenCharacters(t *testing.T) {
	m := NewManager(check.Log(t))
	c := deadTarget(strings.Repeat("é", 1000))
	c.Text = strings.Repeat("é", 1000)
	m.Set("a", []Condition{c})
	a := m.List()[0]
	check.Equal(t, "lengths", []int{len(a.Subject), len(a.Text)}, []int{255, 999})
	check.Equal(t, "valid", utf8.ValidString(a.Subject+a.Text), true)
}

func TestAdoptedAlarmsStayOrClear(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		absent := Condition{Kind: "peer", Subject: "absent", Severity: api.SeverityMajor}
		back := Condition{Kind: "peer", Subject: "back", Severity: api.SeverityMajor}
		old := newRig(t)
		old.Set("all", append(deadTargets("dead", "mended"), absent, back, wrongClock()))
		stored := old.after(time.Hour)

		r := newRig(t)
		r.Adopt(stored)
		check.Equal(t, "before any source has spoken", summary(r.after(20*time.Second)), "")
		r.Set(HealthSource, deadTargets("dead"))
		check.Equal(t, "after the health", summary(r.after(10*time.Second)), "-mended")
		r.Set("peers", []Condition{absent})
		check.Equal(t, "after the peers", summary(r.after(time.Hour)), "-back")
		check.Equal(t, "the alarms", len(r.List()), 2)
		for _, a := range r.List() {
			check.Contains(t, fmt.Sprint(stored), fmt.Sprint(a))
		}
	})
}

func TestANewLeaderRaisesNothingTwiceThoughItsSourcesComeFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old := newRig(t)
		old.Set(HealthSource, deadTargets("dead", "mended"))
		stored := old.after(time.Hour)

		r := newRig(t)
		r.AwaitAdoption()
		r.Set(HealthSource, deadTargets("dead", "new"))
		r.Set("host", []Condition{wrongClock()})
		check.Equal(t, "meanwhile", summary(r.after(time.Second))+summary(r.List()), "+clock+clock")
		r.Adopt(stored)
		check.Equal(t, "then", summary(r.after(healthGrace)), "+new -mended")
		check.Equal(t, "the alarm that stays", r.List()[1], stored[0])

		r = newRig(t)
		r.AwaitAdoption()
		r.Set(HealthSource, deadTargets("brief"))
		r.Set(HealthSource, nil)
		check.Equal(t, "without an adoption", summary(r.after(maxAdoptionWait)), "+brief -brief")
	})
}

func TestAnAlarmThatIsAdoptedLateClearsForTheNewerOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.Set("a", deadTargets("upf"))
		newer := r.after(0)[0]
		older := newer
		older.ID = "older"
		r.Adopt([]api.Alarm{newer, older})
		heard := r.after(time.Hour)
		check.Equal(t, "heard", summary(heard)+" "+heard[0].ID, "-upf older")
		check.Equal(t, "the alarms", r.List(), []api.Alarm{newer})
	})
}

func TestALeaderThatStandsDownClearsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.Adopt([]api.Alarm{{ID: "1", Kind: "peer", Subject: "unconfirmed", Severity: api.SeverityMajor}})
		r.Set("a", append(deadTargets("upf"), wrongClock()))
		r.after(0)

		r.StandDown()
		r.Set("a", []Condition{wrongClock()})
		check.Equal(t, "heard", summary(r.after(time.Hour)), "")
		check.Equal(t, "a standby's alarms", summary(r.List()), "+clock")
	})
}

// BenchmarkSet is the cost of a call that changes nothing, which is the usual one.
func BenchmarkSet(b *testing.B) {
	for _, count := range []int{10, 1000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			m := NewManager(slog.New(slog.DiscardHandler))
			var conditions []Condition
			for i := range count {
				conditions = append(conditions, deadTarget(fmt.Sprint(i)))
			}
			for b.Loop() {
				m.Set("a", conditions)
			}
		})
	}
}
