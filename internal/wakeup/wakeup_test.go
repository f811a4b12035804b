package wakeup

import (
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestNotificationsForABusyWorkerCountAsOne(t *testing.T) {
	signal := New()
	check.Equal(t, "wake-ups at first", len(signal), 0)
	signal.Notify()
	signal.Notify()
	<-signal
	check.Equal(t, "wake-ups left", len(signal), 0)
}
