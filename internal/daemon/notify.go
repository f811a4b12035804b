package daemon

import (
	"log/slog"
	"strings"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

// notifySystemd tells systemd that the daemon has started, and then whether it is ready, until done is
// closed. A standby, or an msfc without a user plane, has started but is not ready. It must send READY all
// the same, or systemd would kill it.
func notifySystemd(done <-chan struct{}, log *slog.Logger, ready func() error) {
	lastSent := statusLine(ready())
	underSystemd, err := systemd.SdNotify(false, systemd.SdNotifyReady+"\n"+lastSent)
	if err != nil {
		log.Warn("could not notify systemd of the start", "why", err)
	}
	if !underSystemd {
		return
	}

	ticks := time.Tick(time.Second)
	for {
		select {
		case <-done:
			return
		case <-ticks:
		}
		status := statusLine(ready())
		if status == lastSent {
			continue
		}
		sent, _ := systemd.SdNotify(false, status) // After a failure, the next tick tries again.
		if sent {
			lastSent = status
		}
	}
}

// statusLine keeps a reason to one short line, since systemd would take another line as another instruction.
func statusLine(why error) string {
	const maxLength = 500
	if why == nil {
		return "STATUS=ready"
	}
	line := "STATUS=not ready: " + strings.Join(strings.Fields(why.Error()), " ")
	return strings.ToValidUTF8(line[:min(len(line), maxLength)], "")
}
