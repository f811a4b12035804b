package bench

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// cpuTime returns the processor time that some processes have had.
func cpuTime(pids ...int) (total time.Duration) {
	for _, pid := range pids {
		const scheduled = 2 // The kind of CPU clock, as clock_getcpuclockid(3) builds it.
		total += readClock(int32(^pid<<3 | scheduled))
	}
	return total
}

// measuredCPU is the one processor on which a whole chain is measured.
type measuredCPU struct {
	// all is the processors that the benchmark may use, and only has just this one.
	all, only unix.CPUSet
	// ksoftirqd is the ID of the kernel thread that takes over packets when a burst runs long.
	// It is empty in a container, where that thread cannot be seen.
	ksoftirqd []int
}

// chooseCPU chooses the last processor that this thread may use.
func chooseCPU() (*measuredCPU, error) {
	c := &measuredCPU{}
	if err := unix.SchedGetaffinity(0, &c.all); err != nil {
		return nil, err
	}
	var last, seen int
	for cpu := 0; seen < c.all.Count(); cpu++ {
		if c.all.IsSet(cpu) {
			last = cpu
			seen++
		}
	}
	c.only.Set(last)

	nameFiles, _ := filepath.Glob("/proc/[0-9]*/comm") // The pattern is good.
	for _, file := range nameFiles {
		name, _ := os.ReadFile(file) // The process may have ended.
		if strings.TrimSpace(string(name)) == fmt.Sprint("ksoftirqd/", last) {
			c.ksoftirqd = append(c.ksoftirqd, idOf(filepath.Dir(file)))
		}
	}
	return c, nil
}

// pin moves the calling goroutine and some processes to the processor. The processes get
// SCHED_BATCH, so that they do not pre-empt the sender, and so find full batches.
// Call unpin afterward, even if pin fails.
func (c *measuredCPU) pin(pids []int) error {
	runtime.LockOSThread()
	if err := unix.SchedSetaffinity(0, &c.only); err != nil {
		return fmt.Errorf("move to one core: %w", err)
	}
	if err := scheduleProcesses(pids, &c.only, unix.SCHED_BATCH); err != nil {
		return fmt.Errorf("move to one core: %w", err)
	}
	return nil
}

// unpin undoes pin. It is to be deferred, and adds a failure to the caller's result.
func (c *measuredCPU) unpin(pids []int, result *error) {
	defer runtime.UnlockOSThread()
	ownErr := unix.SchedSetaffinity(0, &c.all)
	othersErr := scheduleProcesses(pids, &c.all, unix.SCHED_NORMAL)
	*result = errors.Join(*result, ownErr, othersErr)
}

// scheduleProcesses sets the affinity and the policy of every thread of some processes.
func scheduleProcesses(pids []int, cpus *unix.CPUSet, policy uint32) error {
	var errs []error
	for _, pid := range pids {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid)) // The pattern is good.
		for _, thread := range threads {
			err := scheduleThread(idOf(thread), cpus, policy)
			hasEnded := errors.Is(err, unix.ESRCH)
			if !hasEnded {
				errs = append(errs, err)
			}
		}
	}
	return errors.Join(errs...)
}

func scheduleThread(id int, cpus *unix.CPUSet, policy uint32) error {
	attr, err := unix.SchedGetAttr(id, 0)
	if err != nil {
		return err
	}
	if err := unix.SchedSetaffinity(id, cpus); err != nil {
		return err
	}
	attr.Policy = policy
	return unix.SchedSetAttr(id, attr, 0)
}

// idOf returns the ID of the process or thread that a folder in /proc stands for.
func idOf(dir string) int {
	id, _ := strconv.Atoi(filepath.Base(dir)) // The kernel made the name.
	return id
}
