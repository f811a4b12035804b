package mb2server

import (
	"context"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// diary records what becomes of jobs that each take a second.
type diary struct {
	*queue
	mu      sync.Mutex
	entries []string
}

func (d *diary) write(entry string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.entries = append(d.entries, entry)
}

// submit adds a job whose owner is the first letter of its name.
func (d *diary) submit(name string, priority uint8, serviceIDs ...uint32) {
	j := &job{owner: model.Owner(name[:1]), priority: priority, size: 1, shed: func() { d.write("-" + name) }}
	j.run = func(context.Context, func()) { d.write(name); time.Sleep(time.Second) }
	for _, id := range serviceIDs {
		j.tmgis = append(j.tmgis, check.Must(tmgimap.New(id, check.Must(tmgimap.ParsePLMN("00101")))))
	}
	d.add(j)
	synctest.Wait()
}

func TestQueue(t *testing.T) {
	for name, c := range map[string]struct {
		running, waiting int
		play             func(*diary)
		want             string
	}{
		"the most important first, and the least shed": {1, 3, func(d *diary) {
			for i, priority := range []uint8{10, 15, 10, 12, 0, 13, 5} {
				d.submit("a"+string(rune('0'+i)), priority)
			}
		}, "a0 -a1 -a5 -a3 a4 a6 a2"},
		"one TMGI in order, whatever the priority": {8, 8, func(d *diary) {
			d.submit("a0", 10, 1, 1)
			d.submit("a1", 15, 1, 2)
			d.submit("a2", 0, 2)
			d.submit("a3", 10, 3)
			d.submit("b0", 10, 1)
		}, "a0 a3 b0 a1 a2"},
		"a shed job keeps the order of those around it": {8, 2, func(d *diary) {
			d.submit("a0", 10, 1)
			d.submit("a1", 15, 1)
			d.submit("a2", 10, 1)
			d.submit("a3", 10, 1)
			d.write("later")
		}, "a0 -a1 later a2 a3"},
		"a flood falls on its sender": {1, 3, func(d *diary) {
			for _, name := range strings.Fields("a0 a1 a2 a3 a4 b0 a5") {
				d.submit(name, 10)
			}
		}, "a0 -a4 -a3 -a5 a1 a2 b0"},
		"nothing waits for ever": {1, 64, func(d *diary) {
			d.submit("a0", 0)
			time.Sleep(time.Second / 2)
			d.submit("b0", 15)
			for range 12 {
				d.submit("a1", 0)
				time.Sleep(time.Second)
			}
		}, "a0 " + strings.Repeat("a1 ", 10) + "-b0 a1 a1"},
		"closing": {1, 8, func(d *diary) {
			d.submit("a0", 10)
			d.submit("a1", 10)
			d.close(time.Minute)
			d.submit("a2", 0)
		}, "a0 -a1 -a2"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				d := &diary{queue: newQueue(c.running, c.waiting)}
				c.play(d)
				time.Sleep(time.Minute)
				d.close(0)
				check.Equal(t, "the order", strings.Join(d.entries, " "), c.want)
				check.Equal(t, "what is left", d.running+d.waits+d.held+len(d.last), 0)
			})
		})
	}
}

func TestAnswersAreKeptWithinBounds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newAnswers()
		known := func(n uint32) bool {
			key := requestKey{digest: [12]byte{byte(n)}}
			_, known := a.join(key, requester{})
			if !known {
				a.settle(key, make([]byte, maxAnswers/4))
			}
			return known
		}
		check.Equal(t, "by size", []bool{known(1), known(2), known(3), known(1), known(4), known(2), known(1)}, []bool{false, false, false, true, false, true, false})
		time.Sleep(answerLife + 1)
		check.Equal(t, "by age", known(1), false)
	})
}
