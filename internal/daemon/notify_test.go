package daemon

import (
	"errors"
	"net"
	"net/netip"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

func TestSystemdIsNotifiedOfTheStartAndOfReadiness(t *testing.T) {
	path := filepath.Join(t.TempDir(), "n")
	systemd := check.Close(t, check.Must(net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path})))
	t.Setenv("NOTIFY_SOCKET", path)
	next := func() string {
		check.OK(t, systemd.SetReadDeadline(time.Now().Add(check.Timeout)))
		message := make([]byte, 4096)
		length := check.Must(systemd.Read(message))
		return string(message[:length])
	}

	var ready atomic.Bool
	settings := AdminSettings{Listen: netip.MustParseAddrPort("127.0.0.1:0")}
	admin := check.Close(t, check.Must(ListenAdmin(settings)))
	admin.Serve(check.Log(t), func() error {
		if ready.Load() {
			return nil
		}
		return errors.New("a peer said\nMAINPID=1")
	})

	check.Equal(t, "at the start", next(), "READY=1\nSTATUS=not ready: a peer said MAINPID=1")

	ready.Store(true)
	check.Equal(t, "once ready", next(), "STATUS=ready")
}

func TestALongStatusIsCutBetweenCharacters(t *testing.T) {
	why := errors.New("x" + strings.Repeat("é", 4000))
	check.Equal(t, "the status", statusLine(why), "STATUS=not ready: x"+strings.Repeat("é", 240))
}
