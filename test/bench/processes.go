package bench

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
)

// startBaseline runs a program on the gateway, and waits for its first line.
func startBaseline(l *lab.Lab, program string, args ...string) (*netlab.Process, error) {
	cmd := exec.Command(program, args...) //nolint:noctx // The lab ends it.
	ready, says, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer ready.Close()
	cmd.Stdout = says
	cmd.Stderr = os.Stderr
	p, err := l.Gateway.Start(cmd)
	if err = errors.Join(err, says.Close()); err != nil {
		return nil, err
	}
	if _, err := ready.Read(make([]byte, 64)); err != nil {
		return nil, errors.Join(fmt.Errorf("the baseline did not start: %w", err), p.Stop())
	}
	return p, nil
}

// inParallel does n jobs, with inFlight under way. It returns one of their errors.
func inParallel(n int, job func(i int) error) error {
	var next atomic.Int64
	var workers sync.WaitGroup
	faults := make([]error, inFlight)
	for w := range inFlight {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < int64(n) && faults[w] == nil; i = next.Add(1) - 1 {
				faults[w] = job(int(i))
			}
		})
	}
	workers.Wait()
	return cmp.Or(faults...)
}

// cpuTime returns the processor time that some processes have had.
func cpuTime(pids ...int) (total time.Duration) {
	for _, pid := range pids {
		const scheduled = 2 // The kind of CPU clock, as clock_getcpuclockid(3) builds it.
		total += readClock(int32(^pid<<3 | scheduled))
	}
	return total
}

func readClock(id int32) time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(id, &t) // A process that has ended shows as loss.
	return time.Duration(t.Nano())
}

// core is the one processor on which a whole chain is measured.
type core struct {
	all, only unix.CPUSet
	// helpers is its ksoftirqd, which takes over packets when a burst runs long. It is
	// not to be seen from within a container.
	helpers []int
}

func chooseCore() (c core, err error) {
	if err := unix.SchedGetaffinity(0, &c.all); err != nil {
		return c, err
	}
	last := 0
	for cpu, seen := 0, 0; seen < c.all.Count(); cpu++ {
		if c.all.IsSet(cpu) {
			last = cpu
			seen = seen + 1
		}
	}
	c.only.Set(last)
	names, _ := filepath.Glob("/proc/[0-9]*/comm") // The pattern is good.
	for _, file := range names {
		name, _ := os.ReadFile(file)
		if strings.TrimSpace(string(name)) == fmt.Sprint("ksoftirqd/", last) {
			c.helpers = append(c.helpers, idOf(filepath.Dir(file)))
		}
	}
	return c, nil
}

func idOf(dir string) int {
	id, _ := strconv.Atoi(filepath.Base(dir)) // The kernel made the name.
	return id
}

// confine moves every thread of some processes to the core, or frees it again. There
// they take their turn without cutting into the sender's, and so find full batches.
func (c *core) confine(pids []int, on bool) (err error) {
	cpus := &c.all
	policy := uint32(unix.SCHED_NORMAL)
	if on {
		cpus = &c.only
		policy = unix.SCHED_BATCH
	}
	for _, pid := range pids {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid)) // The pattern is good.
		for _, thread := range threads {
			id := idOf(thread)
			attr, fault := unix.SchedGetAttr(id, 0)
			if fault == nil {
				attr.Policy = policy
				fault = errors.Join(unix.SchedSetaffinity(id, cpus), unix.SchedSetAttr(id, attr, 0))
			}
			if !errors.Is(fault, unix.ESRCH) {
				err = errors.Join(err, fault)
			}
		}
	}
	return err
}
