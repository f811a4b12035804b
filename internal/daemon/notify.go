package daemon

import (
	"log/slog"
	"strings"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

// tellManager tells systemd that the daemon has started, and then whether it is ready, until
// done is closed. A standby, or an msfc without a user plane, has started and is not ready:
// if it held back READY, systemd would kill it.
func tellManager(done <-chan struct{}, log *slog.Logger, ready func() error) {
	told := status(ready())
	managed, err := systemd.SdNotify(false, systemd.SdNotifyReady+"\n"+told)
	if err != nil {
		log.Warn("systemd was not told of the start", "why", err)
	}
	for tick := time.Tick(time.Second); managed; {
		select {
		case <-done:
			return
		case <-tick:
		}
		now := status(ready())
		if now != told {
			sent, _ := systemd.SdNotify(false, now)
			if sent { // Otherwise the next tick tries again.
				told = now
			}
		}
	}
}

// status keeps a reason to one short line, since another line would be another instruction.
func status(why error) string {
	if why == nil {
		return "STATUS=ready"
	}
	line := "STATUS=not ready: " + strings.Join(strings.Fields(why.Error()), " ")
	return strings.ToValidUTF8(line[:min(len(line), 500)], "")
}
