package netlab

import (
	"errors"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Process is a program that runs on a host.
type Process struct {
	*os.Process
	done chan struct{}
	err  error
}

// Start runs cmd on the host. The kernel kills it if this process dies, and a
// Ctrl-C at the terminal does not reach it: its owner stops it.
func (h *Host) Start(cmd *exec.Cmd) (*Process, error) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	cmd.SysProcAttr.Setpgid = true
	p := &Process{done: make(chan struct{})}
	started := make(chan error)
	go func() {
		// The death signal follows the thread that forked, so that thread must outlive the child.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.done)
		err := h.Do(cmd.Start)
		p.Process = cmd.Process
		started <- err
		if err == nil {
			p.err = cmd.Wait()
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

func (h *Host) startAndWait(cmd *exec.Cmd) error {
	process, err := h.Start(cmd)
	if err != nil {
		return err
	}
	return process.Wait()
}

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait returns how the process ended.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Pause stops the process with SIGSTOP, and waits until that has taken effect.
func (p *Process) Pause() error {
	if err := p.Signal(syscall.SIGSTOP); err != nil {
		return err
	}
	for {
		err := unix.Waitid(unix.P_PID, p.Pid, new(unix.Siginfo), unix.WSTOPPED|unix.WEXITED|unix.WNOWAIT, nil)
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// Resume undoes Pause.
func (p *Process) Resume() error { return p.Signal(syscall.SIGCONT) }

// Stop asks the process to end, even if it is paused, and kills it if it does not.
func (p *Process) Stop() error {
	// These fail only if it has ended already.
	_ = p.Signal(syscall.SIGTERM)
	_ = p.Resume()
	select {
	case <-p.done:
		return p.err
	case <-time.After(15 * time.Second):
		killErr := p.Kill()
		waitErr := p.Wait()
		return errors.Join(errors.New("ignored SIGTERM"), killErr, waitErr)
	}
}
