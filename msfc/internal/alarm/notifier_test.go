package alarm

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

var (
	errRefused = errors.New("connection refused")
	// errHang makes a [fakeReceiver] take a notification and never answer.
	errHang = errors.New("hang")
)

type fakeReceiver struct {
	name  string
	mu    sync.Mutex
	err   error
	taken []api.Alarm
}

func (f *fakeReceiver) destination() string { return f.name }

func (f *fakeReceiver) String() string { return f.name }

func (f *fakeReceiver) send(ctx context.Context, n api.AlarmNotification) error {
	f.mu.Lock()
	err := f.err
	if err == nil {
		f.taken = append(f.taken, n.Alarm)
	}
	f.mu.Unlock()
	if errors.Is(err, errHang) {
		<-ctx.Done()
		return ctx.Err()
	}
	return err
}

func (f *fakeReceiver) fail(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.err = err
}

// after lets some time pass, and returns the [summary] of what it has taken since the last call.
func (f *fakeReceiver) after(d time.Duration) string {
	time.Sleep(d)
	synctest.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	taken := f.taken
	f.taken = nil
	return summary(taken)
}

// process is the alarms of one run of msfc.
type process struct {
	*Manager
	notifier *Notifier
	stop     func()
}

func startProcess(t *testing.T, options NotifierOptions, webhook, snmp receiver) process {
	p := process{Manager: NewManager(slog.New(slog.DiscardHandler))}
	p.notifier = NewNotifier(p.Manager, options, Settings{})
	p.notifier.webhook.setReceiver(webhook)
	p.notifier.snmp.setReceiver(snmp)
	p.stop = p.notifier.Start(t.Context())
	t.Cleanup(p.stop)
	return p
}

// copyState returns a folder with the state file as a kill would leave it now.
func copyState(t *testing.T, dir string) string {
	time.Sleep(savePause)
	synctest.Wait()
	copied := t.TempDir()
	check.OK(t, os.CopyFS(copied, os.DirFS(dir)))
	return copied
}

func TestAReceiverThatHangsDelaysNoOtherAndMissesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := &fakeReceiver{name: "slow", err: errHang}
		quick := &fakeReceiver{name: "quick"}
		p := startProcess(t, NotifierOptions{Dir: t.TempDir()}, slow, quick)
		p.Set("a", deadTargets("one", "two"))
		check.Equal(t, "at once", quick.after(0), "+one +two")
		p.Set("a", deadTargets("two"))
		check.Equal(t, "later", quick.after(time.Hour), "-one +webhook")
		check.Contains(t, fmt.Sprint(p.List()), "slow takes no alarms: no answer within 10s")

		slow.fail(nil)
		check.Equal(t, "once it is back", slow.after(sendTimeout+longestPause), "+one +two -one")
		check.Equal(t, "its alarm", quick.after(firstHold), "-webhook")
	})
}

func TestANotificationThatIsRejectedDoesNotHoldUpTheRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hook := &fakeReceiver{name: "hook", err: errRejected}
		p := startProcess(t, NotifierOptions{Dir: t.TempDir()}, hook, nil)
		p.Set("a", deadTargets("one"))
		hook.after(time.Minute)
		hook.fail(nil)
		p.Set("a", deadTargets("one", "two"))
		check.Equal(t, "taken", hook.after(0), "+two")
		check.Contains(t, fmt.Sprint(p.List()), "hook has not been told of alarm")
	})
}

func TestANewReceiverGetsWhatStands(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := startProcess(t, NotifierOptions{Dir: t.TempDir()}, nil, nil)
		p.Set("a", deadTargets("gone", "one"))
		p.Set("a", deadTargets("one"))
		time.Sleep(time.Minute)

		wrong := &fakeReceiver{name: "wrong", err: errRefused}
		p.notifier.webhook.setReceiver(wrong)
		wrong.after(time.Second)
		right := &fakeReceiver{name: "right"}
		p.notifier.webhook.setReceiver(right)
		check.Equal(t, "at once", right.after(0), "+one")

		p.notifier.webhook.setReceiver(right)
		check.Equal(t, "after a reload that keeps it", right.after(time.Hour), "")
	})
}

func TestAKillLosesNothingAndRepeatsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hook := &fakeReceiver{name: "hook"}
		dir := t.TempDir()
		p := startProcess(t, NotifierOptions{Dir: dir}, hook, nil)
		p.Set("a", deadTargets("stays", "ended", "ends"))
		check.Equal(t, "before", hook.after(0), "+stays +ended +ends")
		hook.fail(errRefused)
		p.Set("a", deadTargets("stays", "ends", "unsent"))
		hook.after(firstHold)

		hook = &fakeReceiver{name: "hook"}
		p = startProcess(t, NotifierOptions{Dir: copyState(t, dir)}, hook, nil)
		p.Set(HealthSource, deadTargets("stays", "unsent"))
		check.Equal(t, "after", hook.after(time.Hour), "-ended +unsent -ends")
	})
}

func TestAlarmsThatAreRaisedOnAFullDiskOutliveAKill(t *testing.T) {
	dir := need.SmallDisk(t, "256k")
	synctest.Test(t, func(t *testing.T) {
		hook := &fakeReceiver{name: "hook"}
		p := startProcess(t, NotifierOptions{Dir: dir}, hook, nil)
		hook.after(time.Second)
		err := os.WriteFile(filepath.Join(dir, "filler"), make([]byte, 256<<10), 0o600)
		check.Is(t, "filling the disk", err, syscall.ENOSPC)
		p.Set("a", deadTargets("stays", "ends", "ended"))
		hook.after(time.Second)
		p.Set("a", deadTargets("stays", "ends"))
		check.Equal(t, "before", hook.after(firstHold), "-ended")

		hook = &fakeReceiver{name: "hook"}
		p = startProcess(t, NotifierOptions{Dir: copyState(t, dir)}, hook, nil)
		p.Set(HealthSource, deadTargets("stays"))
		check.Equal(t, "after", hook.after(time.Hour), "-ends")
	})
}

func TestAReceiverThatWorksAfterARestartHasItsAlarmCleared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hook := &fakeReceiver{name: "hook", err: errRefused}
		dir := t.TempDir()
		p := startProcess(t, NotifierOptions{Dir: dir}, hook, nil)
		p.Set("a", deadTargets("upf"))
		hook.after(time.Minute)

		hook = &fakeReceiver{name: "hook", err: errRefused}
		p = startProcess(t, NotifierOptions{Dir: copyState(t, dir)}, hook, nil)
		p.Set("a", deadTargets("upf"))
		hook.after(5 * time.Second)
		check.Equal(t, "the alarms while it fails", len(p.List()), 2)
		hook.fail(nil)
		hook.after(longestPause + firstHold)
		check.Equal(t, "the alarms once it works", summary(p.List()), "+upf")
	})
}

func TestInAClusterOnlyLocalAlarmsAndClearsStayWithAnMSFC(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dead := &fakeReceiver{name: "hook", err: errRefused}
		dir := t.TempDir()
		p := startProcess(t, NotifierOptions{Dir: dir, Clustered: true}, dead, nil)
		p.Set("a", deadTargets("brief"))
		p.Set("a", append(deadTargets("upf"), wrongClock()))
		dead.after(firstHold)

		hook := &fakeReceiver{name: "hook"}
		startProcess(t, NotifierOptions{Dir: copyState(t, dir), Clustered: true}, hook, nil)
		check.Equal(t, "the restarted msfc", hook.after(0), "+brief -brief +clock")
		leader := startProcess(t, NotifierOptions{Dir: t.TempDir(), Clustered: true}, hook, nil)
		leader.Adopt(p.List())
		check.Equal(t, "the new leader", hook.after(0), "+upf")
	})
}

func TestAFormerLeaderSendsNoLateRaiseAndClearsWhatWasNeverStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hook := &fakeReceiver{name: "hook"}
		p := startProcess(t, NotifierOptions{Dir: t.TempDir(), Clustered: true}, hook, nil)
		p.Set("a", deadTargets("unstored"))
		check.Equal(t, "leading", hook.after(0), "+unstored")
		hook.fail(errRefused)
		p.Set("a", deadTargets("unstored", "stored"))
		var stored []api.Alarm
		for _, a := range p.List() {
			if a.Subject == "stored" {
				stored = append(stored, a)
			}
		}
		p.StandDown()
		hook.after(0)
		hook.fail(nil)
		check.Equal(t, "standing by", hook.after(time.Hour), "")

		p.Adopt(stored)
		check.Equal(t, "leading again", hook.after(0), "+stored -unstored")
	})
}

func TestStoppingFlushesForALimitedTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := &fakeReceiver{name: "slow", err: errHang}
		quick := &fakeReceiver{name: "quick"}
		p := startProcess(t, NotifierOptions{Dir: t.TempDir()}, slow, quick)
		p.Set("a", deadTargets("one", "two"))
		began := time.Now()
		p.stop()
		check.Equal(t, "the time to stop", time.Since(began), flushTimeout)
		check.Equal(t, "taken", quick.after(time.Hour), "+one +two")
	})
}

func TestAStateFileThatIsDamagedOrCannotBeWrittenStopsNoAlarm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		file := filepath.Join(dir, stateFileName)
		check.OK(t, os.WriteFile(file, []byte(`{"alarms":[{"id":`), 0o600))
		for _, stateDir := range []string{dir, file} {
			var logged strings.Builder
			manager := NewManager(slog.New(slog.NewTextHandler(&logged, nil)))
			notifier := NewNotifier(manager, NotifierOptions{Dir: stateDir}, Settings{})
			hook := &fakeReceiver{name: "hook"}
			notifier.webhook.setReceiver(hook)
			stop := notifier.Start(t.Context())
			manager.Set("a", deadTargets("upf"))
			check.Equal(t, "taken", hook.after(time.Minute), "+upf")
			stop()

			check.Contains(t, logged.String(), "the alarms of the last run cannot be read")
			warnedOfSaving := strings.Count(logged.String(), "cannot be saved") == 1
			check.Equal(t, "one warning about saving", warnedOfSaving, stateDir == file)
		}
	})
}

func TestAFullQueueLeavesTheReceiverWithTheTrueState(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	q := newQueue()
	atReceiver := map[string]api.Severity{}
	var lastSequence uint64
	deliver := func() {
		item := q.items[0]
		check.Equal(t, "in order", item.sequence > lastSequence, true)
		lastSequence = item.sequence
		atReceiver[item.alarm.ID] = item.alarm.Severity
		if isCleared(item.alarm) {
			delete(atReceiver, item.alarm.ID)
		}
		q.pop(item.sequence)
	}

	standing := make([]api.Alarm, 3000)
	for i := range 10 * maxQueued {
		a := &standing[random.IntN(len(standing))]
		switch {
		case a.ID == "":
			*a = api.Alarm{ID: fmt.Sprint(i), Severity: api.SeverityMinor}
			q.push(*a, true)
		case random.IntN(2) == 0:
			a.Severity = api.SeverityCritical
			q.push(*a, false)
		default:
			q.push(clearedAt(*a, time.Now()), false)
			*a = api.Alarm{}
		}
		if len(q.items) > maxQueued {
			t.Fatalf("%d notifications wait", len(q.items))
		}
		if random.IntN(10) == 0 {
			deliver()
		}
	}
	for len(q.items) > 0 {
		deliver()
	}

	want := map[string]api.Severity{}
	for _, a := range standing {
		want[a.ID] = a.Severity
	}
	delete(want, "")
	check.Equal(t, "the receiver's alarms", atReceiver, want)
}
